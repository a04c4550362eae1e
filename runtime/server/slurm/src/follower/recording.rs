//! Records the starts and stops of jobs: each goes into the outbox first, and then into the ledger.
//!
//! The *outbox* is the queue on disk of starts and stops that wait to be sent. The *ledger* records which starts and
//! stops have been reported. A *run* is one execution of a job; a requeued job has several. A run is *open* until its
//! stop is reported.

use std::time::Instant;

use super::ClusterFollower;
use crate::event::JobEvent;
use crate::ledger::ReportedRun;
use crate::resources::map_resources;
use crate::scheduler::{JobEnd, ScontrolDetails, SlurmJob};

/// The number of consecutive `scontrol` failures after which the rest of a list of jobs goes without details.
/// Saving their allocations then matters more than waiting for their scripts.
const MAX_SCONTROL_FAILURES: u32 = 2;

impl ClusterFollower {
    /// Records whatever the ledger lacks of these runs, in their order, and flushes the outbox.
    pub(super) fn record_jobs(&mut self, jobs: Vec<SlurmJob>) -> Result<(), String> {
        if jobs.is_empty() {
            return Ok(());
        }
        if jobs.iter().any(|job| self.lacks_cpu_layout_for(job)) {
            self.read_nodes();
        }

        let mut scontrol_failures = 0;
        for job in jobs {
            if !self.ledger.contains(&job) {
                let details = self.fetch_details(&job, &mut scontrol_failures);
                self.record_start(&job, details)?;
            }
            self.update_open_runs(&job)?;
        }
        self.context.outbox.sync()
    }

    /// Returns whether recording the start of `job` needs the CPU layout of a node that `sinfo` hasn't shown yet.
    fn lacks_cpu_layout_for(&self, job: &SlurmJob) -> bool {
        job.is_from_controller
            && !self.ledger.contains(job)
            && job.nodes.iter().any(|node| !self.cpu_layouts.contains_key(&node.host))
    }

    /// Returns a job's description and script, or empty texts if they can't be had. Updates the count of
    /// `consecutive_failures`.
    fn fetch_details(&mut self, job: &SlurmJob, consecutive_failures: &mut u32) -> ScontrolDetails {
        if !job.is_from_controller || *consecutive_failures >= MAX_SCONTROL_FAILURES {
            return ScontrolDetails::default();
        }

        let details = self.cluster.job_details(job);
        if details.is_ok() {
            *consecutive_failures = 0;
        } else {
            *consecutive_failures += 1;
        }
        self.log_outcome("read the job scripts", details).unwrap_or_default()
    }

    fn record_start(&mut self, job: &SlurmJob, details: ScontrolDetails) -> Result<(), String> {
        let resources = map_resources(job, &self.cpu_layouts, &self.context.config.gpu_ids);
        self.context.outbox.add(&JobEvent::start(&self.cluster.name, job, &resources.nodes, details))?;
        if let Some(reason) = resources.missing {
            tracing::warn!("{}: job {} lacks some resources: {reason}", self.cluster.name, job.id);
        }

        let run = ReportedRun {
            start: job.start,
            submit_times: vec![job.submit_time],
            end: None,
            last_event_at: Some(Instant::now()),
        };
        self.ledger.add(job.id, run);
        Ok(())
    }

    /// Records a stop for each open run that precedes `rerun`, whose end the accounting hasn't shown.
    ///
    /// Such a run ended when its job was requeued. Requeuing renews the submit time, so that time is the end.
    pub(super) fn end_earlier_runs(&mut self, rerun: &SlurmJob) -> Result<(), String> {
        let end = JobEnd { time: rerun.submit_time.min(rerun.start), state: JobEnd::REQUEUED_STATE };
        for run in self.ledger.runs_of_mut(rerun.id) {
            if run.is_open() && !run.submit_times.is_empty() && run.start < rerun.start {
                self.context.outbox.add(&JobEvent::stop(&self.cluster.name, rerun, run.start, end))?;
                run.end = Some(end.time);
                run.last_event_at = Some(Instant::now());
            }
        }
        Ok(())
    }

    /// Applies a record to the open runs that it describes. Records their stop if the job has ended, and adds
    /// the submit times by which later records will be recognised.
    fn update_open_runs(&mut self, job: &SlurmJob) -> Result<(), String> {
        for run in self.ledger.runs_of_mut(job.id) {
            if !run.is_open() || !run.matches(job) {
                continue;
            }

            if let Some(end) = job.end {
                self.context.outbox.add(&JobEvent::stop(&self.cluster.name, job, run.start, end))?;
                run.end = Some(end.time);
                run.last_event_at = Some(Instant::now());
            }
            for submit_time in [Some(job.submit_time), job.continued_at].into_iter().flatten() {
                if !run.submit_times.contains(&submit_time) {
                    run.submit_times.push(submit_time);
                }
            }
        }
        Ok(())
    }
}
