//! Queries Slurm's queue and accounting, in an order that loses no job's allocation.
//!
//! Only the controller knows a job's cores and GPUs, and it forgets them minutes after the job's end. So
//! the queue is read first, and a job that is new in the accounting is looked up in the queue before it
//! is recorded.
//!
//! A *run* is one execution of a job; a requeued job has several. The *ledger* records which starts and stops have been
//! reported. A run is *open* until its stop is reported. The *horizon* is the time before which every run that ended
//! has been dealt with, and a *slice* is the span of time that one `sacct` command covers.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use ccrt_system::now_in_seconds;

use super::query_result::JobQueryResult;
use super::{ACCOUNTING_OVERLAP, ClusterFollower, MAX_ACCOUNTING_SLICE};
use crate::scheduler::{JobQuery, JobRecord, SlurmJob};

/// The number of seconds after its end during which a job may still be in the queue. An older job is
/// recorded from the accounting alone, and doesn't wait for a controller that is down.
const MAX_CONTROLLER_MEMORY: i64 = 3600;

/// The shortest span, in seconds, to which the slices of the accounting shrink.
const MIN_ACCOUNTING_SLICE: i64 = 300;

/// The number of polls that wait for slurmdbd to catch up after an outage.
const MAX_LAGGING_POLLS: u32 = 10;

impl ClusterFollower {
    /// Runs a query, and compares each record with the ledger. A run that the ledger lacks is kept only
    /// if `is_wanted` returns true for it.
    fn run_query(
        &mut self,
        query: JobQuery<'_>,
        is_wanted: impl Fn(&SlurmJob) -> bool,
    ) -> Result<JobQueryResult, String> {
        let mut result = JobQueryResult::default();
        let cluster_name = &self.cluster.name;

        self.cluster.query_jobs(query, &mut |record| match record {
            JobRecord::Started(job) => result.add_started_job(*job, &self.ledger, &self.context.config, &is_wanted),
            JobRecord::Provisional { job_id } => {
                tracing::debug!("{cluster_name}: job {job_id} is skipped, as its record is provisional");
                result.provisional_jobs.insert(job_id);
            }
            JobRecord::NotStarted { job_id } => {
                tracing::debug!("{cluster_name}: job {job_id} is skipped, as it hasn't started");
            }
            JobRecord::Unusable { job_id, reason } => {
                self.unusable_records.log_once(cluster_name, job_id, &reason);
                if let Some(job_id) = job_id {
                    result.skipped_jobs.insert(job_id);
                }
            }
        })?;
        Ok(result)
    }

    /// Reads the controller's queue, and records the starts and ends in it. With `job_ids`, jobs other than
    /// these may be left out. The result's `changed_jobs` is empty, because they have all been recorded.
    pub(super) fn read_queue(&mut self, job_ids: Option<&[u32]>) -> Result<JobQueryResult, String> {
        let horizon = self.horizon();
        let mut queue =
            self.run_query(JobQuery::Queue(job_ids), |job| job.end.is_none_or(|end| end.time >= horizon))?;

        // Jobs that have ended come first, because the controller forgets them first.
        let mut jobs = std::mem::take(&mut queue.changed_jobs);
        jobs.sort_unstable_by_key(|job| (job.end.is_none(), job.start, job.id));
        let reruns = jobs.extract_if(.., |job| self.is_unreported_rerun(job)).collect();

        self.record_jobs(jobs)?;
        self.record_reruns(reruns)?;
        Ok(queue)
    }

    /// Returns whether `job` is a run that the ledger lacks, and isn't the first run of its job.
    fn is_unreported_rerun(&self, job: &SlurmJob) -> bool {
        let has_earlier_run = job.was_requeued || !self.ledger.runs_of(job.id).is_empty();
        has_earlier_run && !self.ledger.contains(job)
    }

    /// Records new runs of requeued jobs. The job service takes a job's runs only in order, and the controller
    /// knows only the last run, so the earlier runs are first fetched from the accounting.
    fn record_reruns(&mut self, reruns: Vec<SlurmJob>) -> Result<(), String> {
        let rerun_starts: BTreeMap<u32, i64> = reruns.iter().map(|job| (job.id, job.start)).collect();
        let job_ids: Vec<u32> = rerun_starts.keys().copied().collect();
        let horizon = self.horizon();
        let is_recent_earlier_run = |job: &SlurmJob| {
            let is_earlier = rerun_starts.get(&job.id).is_some_and(|&rerun_start| job.start < rerun_start);
            is_earlier && job.end.is_some_and(|end| end.time >= horizon)
        };

        match self.run_query(JobQuery::AccountingOf(&job_ids), is_recent_earlier_run) {
            Ok(result) => {
                let mut earlier_runs = result.changed_jobs;
                earlier_runs.sort_unstable_by_key(|job| job.submit_time);
                self.record_jobs(earlier_runs)?;
            }
            Err(reason) => self.log_accounting_failure(reason),
        }

        for rerun in &reruns {
            self.end_earlier_runs(rerun)?;
        }
        self.record_jobs(reruns)
    }

    /// Looks up the jobs that hooks have named, and records their starts and ends. `job_ids` must be sorted.
    /// Returns the jobs that will never be reported, because they are ignored or unusable.
    pub(super) fn look_up_hinted_jobs(&mut self, job_ids: &[u32]) -> HashSet<u32> {
        let queue = self.read_queue(Some(job_ids));
        let Some(queue) = self.log_outcome("read the queue", queue) else { return HashSet::new() };

        let may_have_ended = |job_id| job_ids.binary_search(&job_id).is_ok() && !queue.running_jobs.contains(&job_id);
        if let Err(reason) = self.look_up_ends(may_have_ended) {
            self.log_accounting_failure(reason);
        }
        queue.skipped_jobs
    }

    /// Logs the failure of a query for single jobs. The success of such a query isn't logged as a recovery,
    /// because an empty list of jobs succeeds without running `sacct`.
    fn log_accounting_failure(&mut self, reason: String) {
        self.log_outcome::<()>("read the accounting", Err(reason));
    }

    /// Asks the accounting about the open runs of the jobs whose id `may_have_ended` accepts, and records
    /// their ends.
    pub(super) fn look_up_ends(&mut self, may_have_ended: impl Fn(u32) -> bool) -> Result<(), String> {
        let job_ids: Vec<u32> = self.ledger.jobs_with_open_runs().filter(|&job_id| may_have_ended(job_id)).collect();
        let wants_new_runs = false;
        let result = self.run_query(JobQuery::AccountingOf(&job_ids), |_| wants_new_runs)?;
        self.record_jobs(result.changed_jobs)
    }

    /// Reads the accounting from the horizon until now, slice by slice, and records the starts and ends in it.
    ///
    /// After an outage, slurmdbd may still lack records. The ledger then stays where it is for some polls,
    /// so that the same span is read again.
    pub(super) fn read_accounting(&mut self) -> Result<(), String> {
        let now = now_in_seconds();
        self.ledger.read_until = self.ledger.read_until.min(now);
        let is_after_outage = now - self.ledger.read_until > ACCOUNTING_OVERLAP;
        let is_lagging = is_after_outage && self.lagging_polls < MAX_LAGGING_POLLS && self.cluster.accounting_lags();

        loop {
            let slice_end = now.min(self.ledger.read_until + self.accounting_slice);
            self.read_accounting_slice(slice_end)?;
            if is_lagging {
                self.lagging_polls += 1;
                return Ok(());
            }
            self.lagging_polls = 0;
            self.ledger.read_until = slice_end;

            // Ended runs are kept for a while past the horizon, because the queue and the accounting may
            // disagree about the time of an end.
            let keep_since = self.horizon() - ACCOUNTING_OVERLAP;
            self.ledger.retain(|_, run| run.end.is_none_or(|end| end >= keep_since));

            if slice_end == now {
                return Ok(());
            }
            self.save_progress();
        }
    }

    /// Reads and records the accounting from the horizon until `slice_end`. The next slice is twice as long
    /// if `sacct` succeeds, and half as long if it fails.
    fn read_accounting_slice(&mut self, slice_end: i64) -> Result<(), String> {
        let horizon = self.horizon();
        let slice_start = horizon.max(self.context.config.earliest_time_of_interest()).min(slice_end - 1);
        let reaches_horizon = |job: &SlurmJob| {
            let record_end = job.end.map(|end| end.time).or(job.continued_at);
            record_end.is_none_or(|end| end >= horizon)
        };
        let result = self.run_query(JobQuery::AccountingDuring(slice_start..slice_end), reaches_horizon);

        let next_slice = if result.is_ok() { self.accounting_slice * 2 } else { self.accounting_slice / 2 };
        self.accounting_slice = next_slice.clamp(MIN_ACCOUNTING_SLICE, MAX_ACCOUNTING_SLICE);

        self.record_accounted_jobs(result?.changed_jobs)
    }

    /// Records jobs from the accounting. Those that are new and recent are first looked up in the queue, which
    /// knows their allocation. If the controller is down, they are left for a later poll and this fails.
    fn record_accounted_jobs(&mut self, mut jobs: Vec<SlurmJob>) -> Result<(), String> {
        jobs.sort_unstable_by_key(|job| (job.submit_time, job.id));

        let job_ids = self.new_jobs_that_may_be_queued(&jobs);
        if job_ids.is_empty() {
            return self.record_jobs(jobs);
        }

        match self.read_queue(Some(&job_ids)) {
            Ok(queue) => {
                jobs.retain(|job| job.end.is_some() || !queue.provisional_jobs.contains(&job.id));
                self.record_jobs(jobs)
            }
            Err(reason) => {
                jobs.retain(|job| job_ids.binary_search(&job.id).is_err());
                self.record_jobs(jobs)?;
                Err(format!("new jobs wait for the controller: {reason}"))
            }
        }
    }

    /// Returns the sorted ids of the `jobs` that the ledger lacks, and that the controller may still remember.
    fn new_jobs_that_may_be_queued(&self, jobs: &[SlurmJob]) -> Vec<u32> {
        let remembered_since = now_in_seconds() - MAX_CONTROLLER_MEMORY;
        let mut job_ids = BTreeSet::new();
        for job in jobs {
            let may_be_queued = job.end.is_none_or(|end| end.time >= remembered_since);
            if may_be_queued && !self.ledger.contains(job) {
                job_ids.insert(job.id);
            }
        }
        job_ids.into_iter().collect()
    }
}
