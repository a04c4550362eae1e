//! Corrects the ledger by the job service's list of running jobs.
//!
//! Reconciling sends no event itself. The next poll finds the differences between Slurm and the corrected
//! ledger, and reports them.
//!
//! The *ledger* records which starts and stops have been reported. A *run* is one execution of a job; a requeued job
//! has several. A run is *open* until its stop is reported.

use std::time::Instant;

use ccrt_system::now_in_seconds;

use super::ClusterFollower;
use crate::best_effort::BestEffortRequest;
use crate::inbox::RunningJobsListing;
use crate::ledger::ReportedRun;
use crate::service::RunningJobKey;

/// The number of seconds after its start during which a job may be absent from the list. ClusterCockpit's
/// own server, cc-backend, takes up to two minutes to list a new job.
const LISTING_GRACE_PERIOD: i64 = 300;

impl ClusterFollower {
    /// Asks the job service for its running jobs, unless the last list is younger than the reconcile interval.
    pub(super) fn request_running_jobs_if_due(&self) {
        let Some(requests) = &self.context.best_effort_requests else { return };
        if self.last_reconciled_at.is_some_and(|last| last.elapsed() < self.context.config.reconcile_interval) {
            return;
        }

        let cluster = self.cluster.name.clone();
        // If no list arrives, the next poll asks again.
        let _ = requests.try_send(BestEffortRequest::ListRunningJobs { cluster, reply_to: self.inbox_sender() });
    }

    /// Makes the ledger's open runs agree with the job service's list.
    pub(super) fn reconcile(&mut self, listing: &RunningJobsListing) {
        self.last_reconciled_at = Some(listing.requested_at);
        let missing = self.forget_unlisted_runs(listing);
        let unexpected = self.open_listed_runs(listing);
        tracing::info!(
            "{}: the job service has {} running jobs, of which {unexpected} were unexpected, and lacks {missing}",
            self.cluster.name,
            listing.jobs.len()
        );
    }

    /// Forgets the open runs that the job service should list but doesn't, and returns their number. Each is
    /// submitted again if Slurm still has it.
    fn forget_unlisted_runs(&mut self, listing: &RunningJobsListing) -> usize {
        let listed_if_started_before = now_in_seconds() - LISTING_GRACE_PERIOD;
        let mut forgotten = 0;
        self.ledger.retain(|job_id, run| {
            let should_be_listed =
                run.is_open() && was_sent_before(run, listing.requested_at) && run.start < listed_if_started_before;
            let is_missing = should_be_listed && !listing.jobs.contains(&RunningJobKey { job_id, start: run.start });
            if is_missing {
                forgotten += 1;
            }
            !is_missing
        });
        forgotten
    }

    /// Adds or reopens the listed runs that the ledger doesn't have as open, and returns their number. Each
    /// gets a stop once Slurm shows its end.
    fn open_listed_runs(&mut self, listing: &RunningJobsListing) -> usize {
        let mut opened = 0;
        for &RunningJobKey { job_id, start } in &listing.jobs {
            match self.ledger.runs_of_mut(job_id).iter_mut().find(|run| run.start == start) {
                Some(run) if !run.is_open() && was_sent_before(run, listing.requested_at) => {
                    run.end = None;
                    opened += 1;
                }
                Some(_) => {}
                None => {
                    let run = ReportedRun { start, submit_times: Vec::new(), end: None, last_event_at: None };
                    self.ledger.add(job_id, run);
                    opened += 1;
                }
            }
        }
        opened
    }
}

/// Returns whether all of a run's events had been sent when a list was requested, so that the list reflects them.
fn was_sent_before(run: &ReportedRun, requested_at: Instant) -> bool {
    run.last_event_at.is_none_or(|last_event_at| last_event_at < requested_at)
}
