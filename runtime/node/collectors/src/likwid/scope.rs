//! The parts of a node that a metric can be about.

use std::collections::HashMap;

use ccrt_config::{ConfigError, ConfigNode, FromNode, choose};
use ccrt_system::Hwthread;

/// From the finest to the coarsest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Scope {
    Hwthread,
    Core,
    MemoryDomain,
    Socket,
    Node,
}

/// In the order of [`Scope`], and then the aliases.
const NAMES: [(&str, Scope); 6] = [
    ("hwthread", Scope::Hwthread),
    ("core", Scope::Core),
    ("memoryDomain", Scope::MemoryDomain),
    ("socket", Scope::Socket),
    ("node", Scope::Node),
    ("cpu", Scope::Hwthread),
];

impl Scope {
    /// The value of the tag `type`.
    pub(super) fn name(self) -> &'static str {
        NAMES[self as usize].0
    }
}

impl FromNode for Scope {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        choose("type", &node.get::<String>()?, &NAMES).copied().map_err(|message| node.problem(message))
    }
}

/// One hardware thread, core, memory domain, socket or node.
pub(super) struct Part {
    /// The value of the tag `type-id`. A core has that of its first hardware thread.
    pub(super) id: u32,
    /// Positions in the list of hardware threads. There is at least one.
    pub(super) threads: Vec<usize>,
}

/// A node, divided at one scope.
#[derive(Default)]
pub(super) struct Division {
    pub(super) parts: Vec<Part>,
    /// For each hardware thread, the position of its part.
    pub(super) part_of: Vec<usize>,
}

/// A node, divided at every scope.
#[derive(Default)]
pub(super) struct Layout([Division; 5]);

impl Layout {
    pub(super) fn new(hwthreads: &[Hwthread]) -> Self {
        // `identify` gives what the threads of a part share, and the part's id if this is its first.
        let divide = |identify: fn(&Hwthread) -> (u32, u32)| {
            let mut division = Division::default();
            let mut positions = HashMap::new();
            for (thread, (key, id)) in hwthreads.iter().map(identify).enumerate() {
                let position = *positions.entry(key).or_insert_with(|| {
                    division.parts.push(Part { id, threads: Vec::new() });
                    division.parts.len() - 1
                });
                division.parts[position].threads.push(thread);
                division.part_of.push(position);
            }
            division
        };
        Self([
            divide(|thread| (thread.id, thread.id)),
            divide(|thread| (thread.core, thread.id)),
            divide(|thread| (thread.numa_domain, thread.numa_domain)),
            divide(|thread| (thread.socket, thread.socket)),
            divide(|_| (0, 0)),
        ])
    }

    pub(super) fn at(&self, scope: Scope) -> &Division {
        &self.0[scope as usize]
    }

    /// The positions of the parts at `scope` that share a hardware thread with `part`.
    pub(super) fn overlapping(&self, part: &Part, scope: Scope) -> Vec<usize> {
        let mut positions: Vec<_> = part.threads.iter().map(|&thread| self.at(scope).part_of[thread]).collect();
        positions.sort_unstable();
        positions.dedup();
        positions
    }
}
