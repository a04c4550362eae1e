//! Reduces the records of one `squeue` or `sacct` query, as they arrive, to what the follower must act on.
//!
//! A *follower* is the thread that watches one cluster's jobs. A *run* is one execution of a job; a requeued job has
//! several. The *ledger* records which starts and stops have been reported.

use std::collections::{HashMap, HashSet};

use crate::config::AdapterConfig;
use crate::ledger::RunLedger;
use crate::scheduler::SlurmJob;

/// The number of jobs that an [`UnusableRecordLog`] remembers before it starts afresh.
const MAX_LOGGED_JOBS: usize = 10_000;

/// The jobs from one `squeue` or `sacct` query, grouped by what the follower must do about them.
#[derive(Default)]
pub(super) struct JobQueryResult {
    /// The records of runs whose start, end or continuation the ledger lacks.
    pub(super) changed_jobs: Vec<SlurmJob>,
    /// The jobs that the controller shows as running, and that have no other run that lacks its end.
    /// The accounting needn't be asked about them.
    pub(super) running_jobs: HashSet<u32>,
    /// The jobs whose record isn't complete yet.
    pub(super) provisional_jobs: HashSet<u32>,
    /// The jobs that won't be reported, because their record is unusable or all their hosts are ignored.
    pub(super) skipped_jobs: HashSet<u32>,
    /// The number of jobs that the controller shows as running on each host.
    pub(super) job_count_by_host: HashMap<String, u32>,
}

impl JobQueryResult {
    /// Adds the record of a run that has started. A run that the ledger lacks is kept only if `is_wanted`
    /// returns true for it.
    pub(super) fn add_started_job(
        &mut self,
        job: SlurmJob,
        ledger: &RunLedger,
        config: &AdapterConfig,
        is_wanted: impl Fn(&SlurmJob) -> bool,
    ) {
        let runs = ledger.runs_of(job.id);
        if job.end.is_none() && job.is_from_controller {
            self.count_on_hosts(&job);
            // An earlier run of a requeued job may still lack its end.
            if runs.iter().all(|run| run.matches(&job) || !run.is_open()) {
                self.running_jobs.insert(job.id);
            }
        }

        if ledger.contains(&job) {
            let is_open = runs.iter().any(|run| run.matches(&job) && run.is_open());
            if is_open && (job.end.is_some() || job.continued_at.is_some()) {
                self.changed_jobs.push(job);
            }
        } else if job.nodes.iter().all(|node| config.ignores_host(&node.host)) {
            self.skipped_jobs.insert(job.id);
        } else if is_wanted(&job) {
            self.changed_jobs.push(job);
        }
    }

    fn count_on_hosts(&mut self, job: &SlurmJob) {
        for node in &job.nodes {
            // The entry API would copy the host name for every job.
            if let Some(count) = self.job_count_by_host.get_mut(&node.host) {
                *count += 1;
            } else {
                self.job_count_by_host.insert(node.host.clone(), 1);
            }
        }
    }
}

/// A log that names each job with an unusable record once, rather than at every poll.
#[derive(Default)]
pub(super) struct UnusableRecordLog {
    /// The jobs that have been logged. `None` stands for all records without a readable id.
    logged_jobs: HashSet<Option<u32>>,
}

impl UnusableRecordLog {
    pub(super) fn log_once(&mut self, cluster: &str, job_id: Option<u32>, reason: &str) {
        if self.logged_jobs.len() >= MAX_LOGGED_JOBS {
            self.logged_jobs.clear();
        }
        if !self.logged_jobs.insert(job_id) {
            return;
        }

        match job_id {
            Some(id) => tracing::error!("{cluster}: job {id} is skipped: {reason}"),
            None => tracing::error!("{cluster}: a job is skipped: {reason}"),
        }
    }
}
