//! What the surviving processes hold.

use std::fmt;

use rustix::process::Pid;

use super::accounts::eventually;
use super::cluster::Cluster;

/// Pools of threads and connections breathe by this much.
const SPARE_HANDLES: u64 = 4;

/// The allocator keeps some of what a backlog has needed, and a store's samples grow.
const SPARE_KIB: u64 = 16 << 10;

struct Footprint {
    name: &'static str,
    /// Resident and anonymous, since mapped files come and go with the page cache.
    kib: u64,
    threads: u64,
    descriptors: u64,
    mappings: u64,
}

impl Footprint {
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

    fn exceeds(&self, warm: &Self) -> bool {
        self.kib > warm.kib + SPARE_KIB
            || self.threads > warm.threads + SPARE_HANDLES
            || self.descriptors > warm.descriptors + SPARE_HANDLES
            || self.mappings > warm.mappings * 3 / 2
    }
}

pub(super) struct Footprints([Footprint; 3]);

impl Footprints {
    pub(super) fn of(cluster: &Cluster) -> Self {
        Self(cluster.survivors().map(Footprint::of))
    }

    /// Waits until none is larger than it was when `warm`.
    pub(super) fn like(warm: &Self, cluster: &Cluster) -> Self {
        let mut now = Self::of(cluster);
        eventually(|| {
            now = Self::of(cluster);
            now.0.iter().zip(&warm.0).any(|(now, warm)| now.exceeds(warm)).then(|| format!("from\n{warm}to\n{now}"))
        });
        now
    }
}

impl fmt::Display for Footprints {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|Footprint { name, kib, threads, descriptors, mappings }| {
            writeln!(f, "  {name:6} {kib:7} KiB {threads:3} threads {descriptors:3} descriptors {mappings:4} mappings")
        })
    }
}
