//! The thread that makes checkpoints, and keeps memory within the retention and the cap.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use ccrt_config::ByteSize;
use ccrt_system::lock;

use crate::disk::{Journal, snapshot};
use crate::eviction::evict;
use crate::memory::{ALL_TIME, HostName};
use crate::reference::{self, Ledger};
use crate::store::Shared;
use crate::{CheckpointFormat, RunningJobs, UsedNodes, now};

/// How often the sizes of memory and of the log are looked at.
const TICK: Duration = Duration::from_millis(250);

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

/// So that a store that is restarted often still cleans up.
const LATEST_FIRST_CLEANUP: Duration = Duration::from_secs(3600);

/// A smaller log is replayed in a second or two, and isn't worth an early checkpoint.
const SMALL_LOG_BYTES: usize = 256 << 20;

/// The parts of the retention that stay when memory is over its cap, in the order in which they are
/// tried. Running jobs are spared for as long as others keep a quarter.
const SPARING_JOBS: [f64; 4] = [1.0, 0.75, 0.5, 0.25];
const SPARING_NOBODY: [f64; 9] = [1.0, 0.75, 0.5, 0.25, 0.125, 0.06, 0.03, 0.015, 0.0];

pub(crate) type Chore = Box<dyn FnOnce(&mut Keeper) + Send>;

pub(crate) struct Keeper {
    shared: Arc<Shared>,
    journal: Arc<Journal>,
    ledger: Ledger,
    running_jobs: Option<Box<dyn RunningJobs>>,
    next_checkpoint: Instant,
    next_cleanup: Instant,
}

impl Keeper {
    pub(crate) fn new(
        shared: Arc<Shared>,
        journal: Arc<Journal>,
        ledger: Ledger,
        running_jobs: Option<Box<dyn RunningJobs>>,
    ) -> Self {
        let options = &shared.options;
        let began = Instant::now();
        let next_checkpoint = if ledger.is_unsaved() { began } else { began + options.checkpoint_interval };
        let next_cleanup = began + options.cleanup_interval.min(LATEST_FIRST_CLEANUP);
        Self { shared, journal, ledger, running_jobs, next_checkpoint, next_cleanup }
    }

    /// Works until the senders of `chores` are gone.
    pub(crate) fn run(mut self, chores: &Receiver<Chore>) {
        let mut next_look = Instant::now();
        loop {
            match chores.recv_timeout(next_look.saturating_duration_since(Instant::now())) {
                Ok(chore) => chore(&mut self),
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {
                    let failure = self.do_what_is_due().err().map(|error| error.to_string());
                    next_look = match failure {
                        Some(_) => Instant::now() + PAUSE_AFTER_FAILURE,
                        None => (Instant::now() + TICK).min(self.next_checkpoint).min(self.next_cleanup),
                    };
                    self.note(failure);
                }
            }
        }
    }

    /// A failure of one duty keeps no other from being done.
    fn do_what_is_due(&mut self) -> io::Result<()> {
        let cleaned = if Instant::now() >= self.next_cleanup { self.clean_up().map(drop) } else { Ok(()) };
        let shrunk = self.honour_cap();
        let Shared { options, tree, .. } = &*self.shared;
        // Then rewriting all snapshots costs no more than the log did.
        let mut log_bytes = tree.bytes().max(SMALL_LOG_BYTES);
        if let Some(for_each_host) = options.max_log_bytes_per_host {
            log_bytes = log_bytes.min(for_each_host.saturating_mul(tree.hosts().len()));
        }
        let is_due = Instant::now() >= self.next_checkpoint || self.journal.needs_checkpoint(log_bytes as u64);
        let saved = if is_due { self.checkpoint() } else { Ok(()) };
        cleaned.and(shrunk).and(saved)
    }

    fn note(&self, failure: Option<String>) {
        let mut known = lock(&self.shared.counters.upkeep_failure);
        match (&failure, &*known) {
            (Some(failure), None) => tracing::error!("{failure}; the samples stay in memory and in the log"),
            (None, Some(_)) => tracing::info!("checkpoints and clean-ups work again"),
            _ => {}
        }
        *known = failure;
    }

    pub(crate) fn checkpoint(&mut self) -> io::Result<()> {
        let Shared { options, tree, counters, .. } = &*self.shared;
        let mark = self.journal.mark()?;
        snapshot::save_all(tree, options, |name, series| match options.file_format {
            CheckpointFormat::Json => reference::mirror_as_json(name, series, options, &self.ledger),
            CheckpointFormat::Wal => Ok(()),
        })?;
        self.journal.release(mark);
        self.ledger.save()?;
        tree.prune();
        counters.checkpoints.fetch_add(1, Relaxed);
        self.next_checkpoint = Instant::now() + options.checkpoint_interval;
        Ok(())
    }

    pub(crate) fn free(&mut self, paths: &[Vec<String>], time: i64) -> io::Result<usize> {
        let below = |name: &HostName| {
            let leads_here = |path: &&Vec<String>| path.iter().zip([name.cluster(), name.host()]).all(|(a, b)| a == b);
            paths.iter().filter(leads_here).map(|path| path.get(2..).unwrap_or_default()).collect()
        };
        let freed = evict(&self.shared, time.clamp(ALL_TIME.start, ALL_TIME.end), below)?;
        self.make_last(freed)
    }

    pub(crate) fn clean_up(&mut self) -> io::Result<usize> {
        let cutoff = self.cutoff(1.0);
        let freed = self.evict_sparing(cutoff, &self.used_nodes(cutoff)?)?;
        self.next_cleanup = Instant::now() + self.shared.options.cleanup_interval;
        self.make_last(freed)
    }

    fn honour_cap(&mut self) -> io::Result<()> {
        let Shared { options, tree, .. } = &*self.shared;
        let cap = options.memory_cap;
        let mut freed = 0;
        if tree.bytes() <= cap {
            return Ok(());
        }
        let steps = SPARING_JOBS.map(|part| (part, true)).into_iter().chain(SPARING_NOBODY.map(|part| (part, false)));
        for (part, spares_jobs) in steps.take_while(|_| tree.bytes() > cap - cap / 8) {
            let cutoff = self.cutoff(part);
            let Ok(spared) = (if spares_jobs { self.used_nodes(cutoff) } else { Ok(UsedNodes::new()) }) else {
                continue;
            };
            let buffers = self.evict_sparing(cutoff, &spared)?;
            if buffers > 0 {
                let fate = if options.archive.is_some() { "archived" } else { "deleted" };
                let whose =
                    if spares_jobs || self.running_jobs.is_none() { "" } else { ", also those of running jobs" };
                let cap = ByteSize(cap);
                let age = now() - cutoff;
                tracing::warn!("\"memory-cap\" of {cap} is reached: samples older than {age}s are {fate}{whose}");
            }
            freed += buffers;
        }
        let is_stuck = freed == 0 && tree.bytes() > cap;
        self.make_last(freed)?;
        if is_stuck { Err(io::Error::other("\"memory-cap\" is exceeded by samples from the future")) } else { Ok(()) }
    }

    fn cutoff(&self, part_of_retention: f64) -> i64 {
        now() - self.shared.options.retention.mul_f64(part_of_retention).as_secs() as i64
    }

    fn used_nodes(&self, time: i64) -> io::Result<UsedNodes> {
        let used = self.running_jobs.as_ref().map_or(Ok(UsedNodes::new()), |jobs| jobs.used_nodes(time));
        used.map_err(|reason| io::Error::other(format!("can't learn which nodes run jobs: {reason}")))
    }

    fn evict_sparing(&self, cutoff: i64, spared: &UsedNodes) -> io::Result<usize> {
        let is_spared = |name: &HostName| spared.get(name.cluster()).is_some_and(|hosts| hosts.contains(name.host()));
        evict(&self.shared, cutoff, |name| if is_spared(name) { Vec::new() } else { vec![&[]] })
    }

    /// Without a checkpoint, a restart would bring back what has left memory.
    fn make_last(&mut self, freed: usize) -> io::Result<usize> {
        if freed > 0 {
            self.checkpoint()?;
        }
        Ok(freed)
    }
}
