//! Removes old samples from memory, after writing them to the archive if there is one.
//!
//! This is called *eviction*. Its result is counted in *buffers* of 512 values, the unit that the API reports
//! because cc-metric-store, the program that this store replaces, does so.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::archive::HostToArchive;
use crate::memory::{ALL_TIME, ChunkedSeries, HostName, HostSeries, LevelPath, StoredHost};
use crate::state::StoreState;

/// The most hosts in one file of the archive. Each host has a row group, and Parquet allows 32,767 of those.
const MAX_HOSTS_PER_FILE: usize = 30_000;

/// The parts of one host that an eviction applies to. The caller of [`evict`] gives one for each host, to spare the
/// hosts of running jobs or to free only the parts that a request names.
pub(crate) struct EvictionScope<'a> {
    /// The names of levels below the host. Each prefix selects the series at or below it, so an empty
    /// prefix selects the whole host.
    pub(crate) prefixes: Vec<&'a [String]>,
}

impl EvictionScope<'_> {
    pub(crate) fn nothing() -> Self {
        Self { prefixes: Vec::new() }
    }

    pub(crate) fn whole_host() -> Self {
        Self { prefixes: vec![&[]] }
    }

    fn contains(&self, path: &LevelPath) -> bool {
        self.prefixes.iter().any(|prefix| path.is_within(prefix))
    }
}

/// The eviction of one host's samples that are older than `cutoff`.
struct HostEviction<'a> {
    host: Arc<StoredHost>,
    scope: EvictionScope<'a>,
    /// The time in seconds since 1970 before which samples are evicted.
    cutoff: i64,
}

impl HostEviction<'_> {
    /// Returns true if the series is within the scope and has a sample before the cutoff.
    fn affects(&self, series: &ChunkedSeries) -> bool {
        series.extent().is_some_and(|extent| extent.first < self.cutoff) && self.scope.contains(&series.key.level_path)
    }

    fn affects_any_series(&self) -> bool {
        !self.scope.prefixes.is_empty() && self.host.read().series().iter().any(|series| self.affects(series))
    }

    /// Copies the chunks with samples to evict. Samples that are written after this call stay in memory.
    fn copy_for_archive(&self) -> HostToArchive<'_> {
        let old_times = ALL_TIME.start..self.cutoff;
        let series = self.host.update(|host_series| {
            host_series.begin_eviction();
            let affected = host_series.series().iter().filter(|series| self.affects(series));
            affected.map(|series| series.copy_overlapping(&old_times)).collect()
        });
        HostToArchive { name: &self.host.name, series }
    }

    /// Removes the samples from memory, and returns the number of buffers that they would fill.
    fn remove_samples(&self) -> usize {
        self.host.update(|host_series| host_series.remove_before(self.cutoff, |path| self.scope.contains(path)))
    }
}

/// Moves the samples before `cutoff` to the archive, or deletes them if there is no archive.
///
/// `scope_of` says which parts of each host are affected. Returns the number of buffers of 512 values that
/// cc-metric-store would have freed.
pub(crate) fn evict<'a>(
    state: &StoreState,
    cutoff: i64,
    scope_of: impl Fn(&HostName) -> EvictionScope<'a>,
) -> io::Result<usize> {
    let mut evictions = Vec::new();
    for host in state.tree.hosts() {
        let scope = scope_of(&host.name);
        let eviction = HostEviction { host, scope, cutoff };
        if eviction.affects_any_series() {
            evictions.push(eviction);
        }
    }

    let mut buffers = 0;
    for cluster in evictions.chunk_by(|a, b| a.host.name.cluster() == b.host.name.cluster()) {
        for batch in cluster.chunks(MAX_HOSTS_PER_FILE) {
            buffers += evict_batch(state, cutoff, batch)?;
        }
    }
    Ok(buffers)
}

/// Evicts from hosts of one cluster, whose samples go into one file. `batch` isn't empty.
fn evict_batch(state: &StoreState, cutoff: i64, batch: &[HostEviction<'_>]) -> io::Result<usize> {
    if let Some(archive) = &state.archive {
        // The iterator is lazy, so each host is copied only when its turn to be written comes.
        let copies = batch.iter().map(|eviction| eviction.copy_for_archive());
        let rows = archive.add(batch[0].host.name.cluster(), cutoff, copies)?;
        state.counters.archived_samples.fetch_add(rows, Relaxed);
    } else {
        for eviction in batch {
            eviction.host.update(HostSeries::begin_eviction);
        }
    }

    let mut buffers = 0;
    for eviction in batch {
        buffers += eviction.remove_samples();
    }
    Ok(buffers)
}
