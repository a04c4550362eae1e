//! The thread that makes checkpoints, and keeps memory within the retention and the cap.
//!
//! A *checkpoint* saves the samples in memory as *snapshots*, one file for each host, so that the log of writes can be
//! truncated. To *evict* samples is to archive or delete them, and a *clean-up* evicts those older than the retention.
//! The *cap* is the configuration key `memory-cap`. Freed memory is counted in *buffers* of 512 values.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use ccrt_config::ByteSize;
use ccrt_system::{FailureChange, lock, now_in_seconds};

use crate::cc_metric_store::{self, ImportedFiles};
use crate::disk::{SampleLog, snapshot};
use crate::eviction::{EvictionScope, evict};
use crate::memory::{ALL_TIME, HostName};
use crate::options::CheckpointFormat;
use crate::running_jobs::{RunningJobs, UsedNodes};
use crate::state::StoreState;

/// The time between checks of the sizes of memory and of the log.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

/// The longest wait for the first clean-up, so that a store that is restarted often still cleans up.
const MAX_FIRST_CLEANUP_DELAY: Duration = Duration::from_secs(3600);

/// A log up to this size is replayed in a second or two, and so isn't worth an early checkpoint.
const SMALL_LOG_BYTES: usize = 256 << 20;

/// The ages, as fractions of the retention, beyond which samples are evicted while memory is over its cap. They are
/// tried in order, and spare the nodes of running jobs.
const FRACTIONS_SPARING_JOBS: [f64; 4] = [1.0, 0.75, 0.5, 0.25];

/// The ages, as fractions of the retention, beyond which the samples of all nodes are evicted, if sparing the jobs
/// hasn't freed enough.
const FRACTIONS_SPARING_NOTHING: [f64; 9] = [1.0, 0.75, 0.5, 0.25, 0.125, 0.06, 0.03, 0.015, 0.0];

/// Work that another thread asks the maintenance thread to do.
pub(crate) type MaintenanceTask = Box<dyn FnOnce(&mut MaintenanceWorker) + Send>;

/// The worker that makes all checkpoints and evictions. It runs them on one thread, so no two overlap.
pub(crate) struct MaintenanceWorker {
    state: Arc<StoreState>,
    log: Arc<SampleLog>,
    /// The files of cc-metric-store that have been imported. Each checkpoint saves the list.
    imported_files: ImportedFiles,
    /// The source of the nodes that run jobs, which keep their old samples. With `None`, no node does.
    running_jobs: Option<Box<dyn RunningJobs>>,
    next_checkpoint: Instant,
    next_cleanup: Instant,
}

impl MaintenanceWorker {
    /// Schedules the first checkpoint and clean-up.
    ///
    /// After an import of cc-metric-store's files the checkpoint is due at once, since the log lacks their samples.
    pub(crate) fn new(
        state: Arc<StoreState>,
        log: Arc<SampleLog>,
        imported_files: ImportedFiles,
        running_jobs: Option<Box<dyn RunningJobs>>,
    ) -> Self {
        let options = &state.options;
        let now = Instant::now();
        let next_checkpoint = if imported_files.is_unsaved() { now } else { now + options.checkpoint_interval };
        let next_cleanup = now + options.cleanup_interval.min(MAX_FIRST_CLEANUP_DELAY);
        Self { state, log, imported_files, running_jobs, next_checkpoint, next_cleanup }
    }

    /// Does the scheduled work and the requested `tasks`, until the senders of `tasks` are gone.
    pub(crate) fn run(mut self, tasks: &Receiver<MaintenanceTask>) {
        let mut next_check = Instant::now();
        loop {
            match tasks.recv_timeout(next_check.saturating_duration_since(Instant::now())) {
                Ok(task) => task(&mut self),
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {
                    let result = self.do_scheduled_work();
                    next_check = match result {
                        Ok(()) => (Instant::now() + CHECK_INTERVAL).min(self.next_checkpoint).min(self.next_cleanup),
                        Err(_) => Instant::now() + PAUSE_AFTER_FAILURE,
                    };
                    self.log_outcome(result);
                }
            }
        }
    }

    /// Cleans up, enforces the cap and makes a checkpoint, as far as each is due.
    ///
    /// The failure of one step doesn't prevent the others. The first error is returned.
    fn do_scheduled_work(&mut self) -> io::Result<()> {
        let cleanup_result = if Instant::now() >= self.next_cleanup { self.clean_up() } else { Ok(0) };
        let cap_result = self.enforce_memory_cap();
        let checkpoint_result = if self.is_checkpoint_due() { self.checkpoint() } else { Ok(()) };

        cleanup_result?;
        cap_result?;
        checkpoint_result
    }

    /// Returns true if the interval is over, or if the log is too large or damaged.
    fn is_checkpoint_due(&self) -> bool {
        let StoreState { options, tree, .. } = &*self.state;

        // Once the log is as large as memory, rewriting all snapshots costs no more than the log did.
        let mut max_log_bytes = tree.memory_bytes().max(SMALL_LOG_BYTES);
        if let Some(bytes_per_host) = options.max_log_bytes_per_host {
            max_log_bytes = max_log_bytes.min(bytes_per_host.saturating_mul(tree.hosts().len()));
        }
        Instant::now() >= self.next_checkpoint || self.log.needs_checkpoint(max_log_bytes as u64)
    }

    /// Logs when the scheduled work begins to fail, and when it works again.
    fn log_outcome(&self, result: io::Result<()>) {
        let failure = result.err().map(|error| error.to_string());
        match lock(&self.state.maintenance_failures).record(failure) {
            Some(FailureChange::Began(reason)) => {
                tracing::error!("{reason}; the samples stay in memory and in the log");
            }
            Some(FailureChange::Ended) => tracing::info!("checkpoints and clean-ups work again"),
            Some(FailureChange::Changed(_)) | None => {}
        }
    }

    /// Brings the snapshots up to date, and then releases the part of the log that they cover.
    pub(crate) fn checkpoint(&mut self) -> io::Result<()> {
        let StoreState { options, tree, counters, .. } = &*self.state;

        let log_position = self.log.begin_checkpoint()?;
        snapshot::save_all(tree, options, |host, series| match options.file_format {
            CheckpointFormat::Json => cc_metric_store::mirror_as_json(host, series, options, &self.imported_files),
            CheckpointFormat::Wal => Ok(()),
        })?;
        self.log.finish_checkpoint(log_position);
        self.imported_files.save()?;

        tree.remove_empty_hosts();
        counters.checkpoints.fetch_add(1, Relaxed);
        self.next_checkpoint = Instant::now() + options.checkpoint_interval;
        Ok(())
    }

    /// Evicts the samples before `time` below each of `paths`, and returns the number of freed buffers.
    ///
    /// A path is a cluster, a host and levels, or the start of such a list.
    pub(crate) fn free(&mut self, paths: &[Vec<String>], time: i64) -> io::Result<usize> {
        let cutoff = time.clamp(ALL_TIME.start, ALL_TIME.end);
        let buffers = evict(&self.state, cutoff, |host| scope_within_host(paths, host))?;
        self.persist_eviction(buffers)?;
        Ok(buffers)
    }

    /// Evicts the samples beyond the retention, except those of running jobs. Returns the number of freed buffers.
    pub(crate) fn clean_up(&mut self) -> io::Result<usize> {
        let whole_retention = 1.0;
        let cutoff = self.cutoff_time(whole_retention);
        let spared = self.used_nodes(cutoff)?;
        let buffers = self.evict_except(cutoff, &spared)?;

        self.next_cleanup = Instant::now() + self.state.options.cleanup_interval;
        self.persist_eviction(buffers)?;
        Ok(buffers)
    }

    /// If memory is over its cap, evicts ever younger samples until an eighth of the cap is free.
    fn enforce_memory_cap(&mut self) -> io::Result<()> {
        let cap = self.state.options.memory_cap;
        if self.state.tree.memory_bytes() <= cap {
            return Ok(());
        }

        let target_bytes = cap - cap / 8;
        let sparing_steps = FRACTIONS_SPARING_JOBS.map(|fraction| (fraction, true));
        let unsparing_steps = FRACTIONS_SPARING_NOTHING.map(|fraction| (fraction, false));
        let mut buffers = 0;
        for (fraction, spares_jobs) in sparing_steps.into_iter().chain(unsparing_steps) {
            if self.state.tree.memory_bytes() <= target_bytes {
                break;
            }
            buffers += self.evict_early(fraction, spares_jobs)?;
        }

        if buffers == 0 && self.state.tree.memory_bytes() > cap {
            return Err(io::Error::other("\"memory-cap\" is exceeded by samples from the future"));
        }
        self.persist_eviction(buffers)
    }

    /// Evicts the samples older than a fraction of the retention, and returns the number of freed buffers.
    ///
    /// If `spares_jobs` is true and the running jobs can't be learned, nothing is evicted.
    fn evict_early(&self, fraction_of_retention: f64, spares_jobs: bool) -> io::Result<usize> {
        let cutoff = self.cutoff_time(fraction_of_retention);
        let spared = if spares_jobs { self.used_nodes(cutoff) } else { Ok(UsedNodes::new()) };
        let Ok(spared) = spared else { return Ok(0) };

        let buffers = self.evict_except(cutoff, &spared)?;
        if buffers > 0 {
            self.warn_of_early_eviction(cutoff, spares_jobs);
        }
        Ok(buffers)
    }

    fn warn_of_early_eviction(&self, cutoff: i64, spares_jobs: bool) {
        let options = &self.state.options;
        let cap = ByteSize(options.memory_cap);
        let age = now_in_seconds() - cutoff;
        let action = if options.archive.is_some() { "archived" } else { "deleted" };
        let jobs = if spares_jobs || self.running_jobs.is_none() { "" } else { ", also those of running jobs" };
        tracing::warn!("\"memory-cap\" of {cap} is reached: samples older than {age}s are {action}{jobs}");
    }

    /// Returns the time that lies a fraction of the retention in the past.
    fn cutoff_time(&self, fraction_of_retention: f64) -> i64 {
        let age = self.state.options.retention.mul_f64(fraction_of_retention);
        now_in_seconds() - age.as_secs() as i64
    }

    /// Returns the nodes of the running jobs that began before `time`.
    fn used_nodes(&self, time: i64) -> io::Result<UsedNodes> {
        let Some(running_jobs) = &self.running_jobs else { return Ok(UsedNodes::new()) };
        running_jobs
            .used_nodes(time)
            .map_err(|reason| io::Error::other(format!("can't learn which nodes run jobs: {reason}")))
    }

    /// Evicts the samples before `cutoff` from all hosts but the `spared` ones.
    fn evict_except(&self, cutoff: i64, spared: &UsedNodes) -> io::Result<usize> {
        evict(&self.state, cutoff, |name| {
            let is_spared = spared.get(name.cluster()).is_some_and(|hosts| hosts.contains(name.host()));
            if is_spared { EvictionScope::nothing() } else { EvictionScope::whole_host() }
        })
    }

    /// Makes a checkpoint if samples were evicted, because a restart would otherwise bring them back.
    fn persist_eviction(&mut self, freed_buffers: usize) -> io::Result<()> {
        if freed_buffers > 0 {
            self.checkpoint()?;
        }
        Ok(())
    }
}

/// Returns the parts of `host` that `paths` select. A path that ends at or above the host selects all of it.
fn scope_within_host<'a>(paths: &'a [Vec<String>], host: &HostName) -> EvictionScope<'a> {
    let mut prefixes = Vec::new();
    for path in paths {
        let leads_to_host = path.iter().zip([host.cluster(), host.host()]).all(|(wanted, name)| wanted == name);
        if leads_to_host {
            prefixes.push(path.get(2..).unwrap_or_default());
        }
    }
    EvictionScope { prefixes }
}
