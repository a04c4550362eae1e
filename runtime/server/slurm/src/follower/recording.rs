//! Puts starts and stops into the outbox, and notes them in the ledger.

use std::time::Instant;

use super::Follower;
use crate::event::Event;
use crate::ledger::Run;
use crate::resources::resources_of;
use crate::scheduler::{Details, End, Job};

/// After so many failures in a row, saving allocations matters more than waiting for scripts.
const MAX_DETAIL_FAILURES: u32 = 2;

impl Follower {
    pub(super) fn record(&mut self, jobs: Vec<Job>) -> Result<(), String> {
        if jobs.is_empty() {
            return Ok(());
        }
        let mut allocated =
            jobs.iter().filter(|job| job.is_queued && !self.ledger.knows(job)).flat_map(|job| &job.shares);
        if allocated.any(|share| !self.shapes.contains_key(&share.host)) {
            self.read_nodes();
        }
        let mut detail_failures = 0;
        for job in jobs {
            if !self.ledger.knows(&job) {
                let details = self.details(&job, &mut detail_failures);
                self.record_start(&job, details)?;
            }
            self.record_end(&job)?;
        }
        self.around.outbox.sync()
    }

    fn details(&mut self, job: &Job, failures: &mut u32) -> Details {
        if !job.is_queued || *failures >= MAX_DETAIL_FAILURES {
            return Details::default();
        }
        let details = self.cluster.details(job);
        *failures = if details.is_ok() { 0 } else { *failures + 1 };
        self.note("read the job scripts", details).unwrap_or_default()
    }

    fn record_start(&mut self, job: &Job, details: Details) -> Result<(), String> {
        let (resources, gap) = resources_of(job, &self.shapes, &self.around.config.gpus);
        self.around.outbox.add(&Event::start(&self.cluster.name, job, &resources, details))?;
        if let Some(gap) = gap {
            tracing::warn!("{}: job {} lacks some resources: {gap}", self.cluster.name, job.id);
        }
        let changed = Some(Instant::now());
        self.ledger.add(job.id, Run { start: job.start, submissions: vec![job.submission], end: None, changed });
        Ok(())
    }

    /// For want of the accounting's word: a run ends when its job is requeued, which renews the submission time.
    pub(super) fn end_earlier_runs(&mut self, rerun: &Job) -> Result<(), String> {
        let end = End { time: rerun.submission.min(rerun.start), state: End::REQUEUED };
        let is_earlier = |run: &&mut Run| run.end.is_none() && !run.submissions.is_empty() && run.start < rerun.start;
        for run in self.ledger.runs_of_mut(rerun.id).iter_mut().filter(is_earlier) {
            self.around.outbox.add(&Event::stop(&self.cluster.name, rerun, run.start, end))?;
            run.end = Some(end.time);
            run.changed = Some(Instant::now());
        }
        Ok(())
    }

    fn record_end(&mut self, job: &Job) -> Result<(), String> {
        for run in self.ledger.runs_of_mut(job.id).iter_mut().filter(|run| run.end.is_none() && run.is(job)) {
            if let Some(end) = job.end {
                self.around.outbox.add(&Event::stop(&self.cluster.name, job, run.start, end))?;
                run.end = Some(end.time);
                run.changed = Some(Instant::now());
            }
            let submissions = [Some(job.submission), job.continuation].into_iter().flatten();
            let unnoted: Vec<_> = submissions.filter(|time| !run.submissions.contains(time)).collect();
            run.submissions.extend(unnoted);
        }
        Ok(())
    }
}
