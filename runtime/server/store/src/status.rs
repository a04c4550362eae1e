//! The report that a store gives of itself, which the route `/api/status` shows.
//!
//! A *chunk* is a block of consecutive values of one series, and is *closed* once it is compressed.

use std::sync::atomic::Ordering::Relaxed;

use ccrt_system::lock;
use serde::Serialize;

use crate::memory::HostSeries;
use crate::state::StoreState;

/// A store's counts since its start, and the size of what it holds in memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct StoreStatus {
    /// The number of samples that were written.
    pub stored: u64,
    /// The number of lines that were refused as unreadable or impossible to store.
    pub refused: u64,
    /// The number of messages that weren't stored because their metric isn't configured.
    pub unconfigured: u64,
    /// The number of messages that the rules have dropped.
    pub dropped: u64,
    /// The number of samples that have moved to the archive.
    pub archived: u64,
    /// The number of checkpoints that were completed.
    pub checkpoints: u64,
    /// The number of hosts with samples in memory.
    pub hosts: usize,
    /// The number of series with samples in memory.
    pub series: usize,
    /// The bytes of memory that count towards the configuration key `memory-cap`.
    pub memory_bytes: usize,
    /// The number of slots in compressed chunks. A slot holds one value or a gap.
    pub closed_slots: usize,
    /// The bytes of memory that the compressed chunks take.
    pub closed_bytes: usize,
    /// The reasons why the latest write, and the latest checkpoint or clean-up, have failed. Empty if both have worked.
    pub failures: Vec<String>,
}

impl StoreStatus {
    /// Reads the counters, and looks at every chunk in memory.
    pub(crate) fn collect(state: &StoreState) -> Self {
        let counters = &state.counters;
        let mut status = Self {
            stored: counters.stored_samples.load(Relaxed),
            refused: counters.refused_lines.load(Relaxed),
            unconfigured: counters.unconfigured_messages.load(Relaxed),
            dropped: counters.dropped_messages.load(Relaxed),
            archived: counters.archived_samples.load(Relaxed),
            checkpoints: counters.checkpoints.load(Relaxed),
            series: state.tree.series_count(),
            memory_bytes: state.tree.memory_bytes(),
            ..Self::default()
        };
        for failure_log in [&state.write_failures, &state.maintenance_failures] {
            if let Some(reason) = lock(failure_log).current() {
                status.failures.push(reason.clone());
            }
        }
        for host in state.tree.hosts() {
            status.count_host(&host.read());
        }
        status
    }

    /// Adds one host and its compressed chunks to the counts.
    fn count_host(&mut self, host_series: &HostSeries) {
        if !host_series.series().is_empty() {
            self.hosts += 1;
        }
        for chunk in host_series.series().iter().flat_map(|series| series.chunks()) {
            if !chunk.is_open() {
                self.closed_slots += chunk.len();
                self.closed_bytes += chunk.memory_bytes();
            }
        }
    }
}
