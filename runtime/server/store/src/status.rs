//! What the store says of itself.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ccrt_system::lock;
use serde::Serialize;

use crate::memory::Chunk;
use crate::store::Shared;

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) stored: AtomicU64,
    pub(crate) refused: AtomicU64,
    pub(crate) unconfigured: AtomicU64,
    pub(crate) dropped: AtomicU64,
    pub(crate) archived: AtomicU64,
    pub(crate) checkpoints: AtomicU64,
    pub(crate) write_failure: Mutex<Option<String>>,
    pub(crate) upkeep_failure: Mutex<Option<String>>,
}

/// Counts since the start, and what memory holds now.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct StoreStatus {
    /// Samples that were written.
    pub stored: u64,
    /// Bad lines.
    pub refused: u64,
    /// Messages of metrics that aren't configured.
    pub unconfigured: u64,
    /// Messages that the rules have dropped.
    pub dropped: u64,
    /// Samples that have moved to the archive.
    pub archived: u64,
    /// Checkpoints that were completed.
    pub checkpoints: u64,
    /// Hosts with samples in memory.
    pub hosts: usize,
    /// Series with samples in memory.
    pub series: usize,
    /// What counts towards `memory-cap`.
    pub memory_bytes: usize,
    /// Slots in compressed chunks.
    pub closed_slots: usize,
    /// The memory that those chunks take.
    pub closed_bytes: usize,
    /// Why the latest write, and the latest checkpoint or clean-up, have failed.
    pub failures: Vec<String>,
}

impl StoreStatus {
    pub(crate) fn of(Shared { tree, counters, .. }: &Shared) -> Self {
        let failures = [&counters.write_failure, &counters.upkeep_failure];
        let mut status = Self {
            stored: counters.stored.load(Relaxed),
            refused: counters.refused.load(Relaxed),
            unconfigured: counters.unconfigured.load(Relaxed),
            dropped: counters.dropped.load(Relaxed),
            archived: counters.archived.load(Relaxed),
            checkpoints: counters.checkpoints.load(Relaxed),
            series: tree.series(),
            memory_bytes: tree.bytes(),
            failures: failures.into_iter().filter_map(|failure| lock(failure).clone()).collect(),
            ..Self::default()
        };
        for host in tree.hosts() {
            let contents = host.read();
            let closed =
                || contents.series().iter().flat_map(|series| series.chunks()).filter(|chunk| !chunk.is_open());
            status.hosts += usize::from(!contents.series().is_empty());
            status.closed_slots += closed().map(Chunk::len).sum::<usize>();
            status.closed_bytes += closed().map(Chunk::bytes).sum::<usize>();
        }
        status
    }
}
