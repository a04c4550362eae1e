//! Groups a node's hardware threads into cores, memory domains and sockets.
//!
//! A scope is a level of the node, such as the socket. A unit is one member of that level, such as socket 0.

use std::collections::HashMap;

use ccrt_system::Hwthread;

use super::scope::LikwidScope;

/// A piece of the node that a metric's value can be about: one hardware thread, core, memory domain, socket or node.
pub(super) struct TopologyUnit {
    /// The value of the tag `type-id`. A core has the id of its first hardware thread.
    pub(super) id: u32,
    /// The unit's hardware threads, as indices into the node's list of them. There is at least one.
    hwthreads: Vec<usize>,
}

/// The part of a [`TopologyLayout`] for one scope: its units, such as the sockets, and the unit of each hardware
/// thread.
#[derive(Default)]
struct ScopePartition {
    units: Vec<TopologyUnit>,
    /// The index in `units` of each hardware thread's unit.
    unit_of_hwthread: Vec<usize>,
}

impl ScopePartition {
    fn new(hwthreads: &[Hwthread], scope: LikwidScope) -> Self {
        let mut partition = Self::default();
        let mut unit_by_key = HashMap::new();
        for (hwthread_index, hwthread) in hwthreads.iter().enumerate() {
            // The hardware threads of one unit have the same key.
            let key = match scope {
                LikwidScope::Hwthread => hwthread.id,
                LikwidScope::Core => hwthread.core,
                LikwidScope::MemoryDomain => hwthread.numa_domain,
                LikwidScope::Socket => hwthread.socket,
                LikwidScope::Node => 0,
            };
            let unit_index = *unit_by_key.entry(key).or_insert(partition.units.len());
            if unit_index == partition.units.len() {
                let id = if scope == LikwidScope::Core { hwthread.id } else { key };
                partition.units.push(TopologyUnit { id, hwthreads: Vec::new() });
            }
            partition.units[unit_index].hwthreads.push(hwthread_index);
            partition.unit_of_hwthread.push(unit_index);
        }
        partition
    }
}

/// A lookup table that tells which hardware threads belong to which unit, at every scope. The collector uses it to sum
/// counts and metrics for each core, memory domain, socket or node.
#[derive(Default)]
pub(super) struct TopologyLayout {
    /// A partition for each scope, in the order of [`LikwidScope::ALL`].
    partitions: [ScopePartition; LikwidScope::ALL.len()],
}

impl TopologyLayout {
    pub(super) fn new(hwthreads: &[Hwthread]) -> Self {
        Self { partitions: LikwidScope::ALL.map(|scope| ScopePartition::new(hwthreads, scope)) }
    }

    /// Returns the node's units at `scope`, in the order of their first hardware threads.
    pub(super) fn units(&self, scope: LikwidScope) -> &[TopologyUnit] {
        &self.partition(scope).units
    }

    /// Returns the index of the unit at `scope` that holds the first hardware thread of `unit`.
    pub(super) fn first_overlapping_unit(&self, unit: &TopologyUnit, scope: LikwidScope) -> usize {
        self.partition(scope).unit_of_hwthread[unit.hwthreads[0]]
    }

    /// Returns the indices of all units at `scope` that share a hardware thread with `unit`.
    pub(super) fn overlapping_units(&self, unit: &TopologyUnit, scope: LikwidScope) -> Vec<usize> {
        let partition = self.partition(scope);
        let mut indices: Vec<_> = unit.hwthreads.iter().map(|&hwthread| partition.unit_of_hwthread[hwthread]).collect();
        indices.sort_unstable();
        indices.dedup();
        indices
    }

    fn partition(&self, scope: LikwidScope) -> &ScopePartition {
        &self.partitions[scope as usize]
    }
}
