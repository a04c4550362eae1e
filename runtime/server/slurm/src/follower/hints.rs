//! Schedules the lookups of jobs that hooks have named, until Slurm confirms a hint or its retries are used up.
//!
//! A *hook* is the command that Slurm runs in a job's prolog or epilog to notify the daemon. Its message is only a
//! *hint* that the job has started or ended. The *ledger* records which starts and stops have been reported.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use crate::inbox::JobHint;
use crate::ledger::{ReportedRun, RunLedger};

/// The number of hints that may be pending. Further jobs are left to the next poll.
const MAX_PENDING_HINTS: usize = 10_000;

/// The longest wait before a retry, as a multiple of the wait before the first lookup.
const MAX_DELAY_FACTOR: u32 = 16;

/// A hint that Slurm hasn't confirmed yet, with the schedule for asking Slurm about the job again.
struct PendingHint {
    /// True if the hint came from an epilog, so that only the job's end confirms it.
    expects_end: bool,
    /// The number of lookups that have failed to confirm the hint.
    retries: usize,
    /// The earliest time for the next lookup.
    due: Instant,
}

impl PendingHint {
    /// Returns whether the job's reported runs agree with the hint.
    fn is_confirmed_by(&self, runs: &[ReportedRun]) -> bool {
        if runs.is_empty() {
            return false;
        }
        !self.expects_end || !runs.iter().any(ReportedRun::is_open)
    }
}

/// The schedule of lookups for the unconfirmed hints about one cluster's jobs.
pub(super) struct PendingHints {
    by_job_id: BTreeMap<u32, PendingHint>,
    /// The wait between a hint and its first lookup, and the least time between any two lookups.
    delay: Duration,
    max_retries: usize,
    /// The earliest time for any lookup. It keeps lookups `delay` apart, however many hooks run.
    not_before: Instant,
}

impl PendingHints {
    pub(super) fn new(delay: Duration, max_retries: usize) -> Self {
        Self { by_job_id: BTreeMap::new(), delay, max_retries, not_before: Instant::now() }
    }

    /// Schedules a lookup. A new hint replaces an older one about the same job, but never postpones the lookup.
    pub(super) fn add(&mut self, hint: JobHint) {
        if self.by_job_id.len() >= MAX_PENDING_HINTS {
            return;
        }

        let mut due = Instant::now() + self.delay;
        if let Some(older) = self.by_job_id.get(&hint.job_id) {
            due = due.min(older.due);
        }
        self.by_job_id.insert(hint.job_id, PendingHint { expects_end: hint.has_ended, retries: 0, due });
    }

    /// Returns the time of the next lookup, or `None` if no hint is pending.
    pub(super) fn next_due(&self) -> Option<Instant> {
        self.by_job_id.values().map(|hint| hint.due.max(self.not_before)).min()
    }

    /// Returns the ids of the jobs to look up now, in ascending order.
    pub(super) fn due_jobs(&self) -> Vec<u32> {
        let now = Instant::now();
        if now < self.not_before {
            return Vec::new();
        }
        self.by_job_id.iter().filter(|(_, hint)| hint.due <= now).map(|(&job_id, _)| job_id).collect()
    }

    /// Removes or reschedules the hints about `job_ids`, which have just been looked up. `skipped_jobs`
    /// are the ids of the jobs that will never be in the ledger.
    pub(super) fn finish_lookup(&mut self, job_ids: &[u32], ledger: &RunLedger, skipped_jobs: &HashSet<u32>) {
        self.not_before = Instant::now() + self.delay;

        for &job_id in job_ids {
            let Some(hint) = self.by_job_id.get_mut(&job_id) else { continue };
            let is_confirmed = hint.is_confirmed_by(ledger.runs_of(job_id));
            if is_confirmed || skipped_jobs.contains(&job_id) || hint.retries >= self.max_retries {
                self.by_job_id.remove(&job_id);
            } else {
                let delay_factor = (1_u32 << hint.retries.min(31)).min(MAX_DELAY_FACTOR);
                hint.due = Instant::now() + self.delay * delay_factor;
                hint.retries += 1;
            }
        }
    }
}
