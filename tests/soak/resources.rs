//! Measures the memory, threads, descriptors and mappings of the soak's surviving processes, to find leaks.
//!
//! The soak is a long test of agents and servers under load and faults. Its surviving processes are those that it never
//! kills or stops.

use std::fmt;

use rustix::process::Pid;

use super::accounts::eventually;
use super::cluster::SoakCluster;

/// The number of threads, and of descriptors, that a process may gain, since pools grow and shrink.
const SPARE_HANDLES: u64 = 4;

/// The memory that a process may gain, in KiB. The allocator keeps some of what full queues have needed, and a store's
/// samples grow.
const SPARE_KIB: u64 = 16 << 10;

/// The resources that one process holds at one moment. The soak compares two such measurements to find a leak.
struct ProcessResourceUsage {
    /// The process's role in the soak: `node`, `relay` or `server`.
    name: &'static str,
    /// The resident anonymous memory, in KiB. Mapped files are left out, since they come and go with the page cache.
    kib: u64,
    threads: u64,
    descriptors: u64,
    /// The number of memory mappings.
    mappings: u64,
}

impl ProcessResourceUsage {
    /// Reads the usage of the process `pid` from `/proc`.
    fn of((name, pid): (&'static str, Pid)) -> Self {
        let path = |name: &str| format!("/proc/{}/{name}", pid.as_raw_nonzero());
        let [status, maps] = ["status", "maps"].map(|name| std::fs::read_to_string(path(name)).unwrap());
        let entry = |key| status.split_once(key).unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
        let descriptors = std::fs::read_dir(path("fd")).unwrap().count() as u64;
        Self {
            name,
            kib: entry("RssAnon:"),
            threads: entry("Threads:"),
            descriptors,
            mappings: maps.lines().count() as u64,
        }
    }

    /// Returns whether any resource has grown by more than its allowance since `warm` was measured.
    fn exceeds(&self, warm: &Self) -> bool {
        self.kib > warm.kib + SPARE_KIB
            || self.threads > warm.threads + SPARE_HANDLES
            || self.descriptors > warm.descriptors + SPARE_HANDLES
            || self.mappings > warm.mappings * 3 / 2
    }
}

/// The resources that the surviving node, relay and server hold at one moment. The soak takes one measurement as a
/// baseline, and fails if later usage stays too far above the baseline.
pub(super) struct SurvivorResourceUsage([ProcessResourceUsage; 3]);

impl SurvivorResourceUsage {
    /// Measures the three processes.
    pub(super) fn of(cluster: &SoakCluster) -> Self {
        Self(cluster.survivors().map(ProcessResourceUsage::of))
    }

    /// Waits until no process exceeds its usage in `warm` by more than the allowances, and returns that measurement.
    pub(super) fn wait_until_within(warm: &Self, cluster: &SoakCluster) -> Self {
        let mut now = Self::of(cluster);
        eventually(|| {
            now = Self::of(cluster);
            let has_grown = now.0.iter().zip(&warm.0).any(|(now, warm)| now.exceeds(warm));
            if has_grown { Some(format!("from\n{warm}to\n{now}")) } else { None }
        });
        now
    }
}

impl fmt::Display for SurvivorResourceUsage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for ProcessResourceUsage { name, kib, threads, descriptors, mappings } in &self.0 {
            writeln!(
                f,
                "  {name:6} {kib:7} KiB {threads:3} threads {descriptors:3} descriptors {mappings:4} mappings"
            )?;
        }
        Ok(())
    }
}
