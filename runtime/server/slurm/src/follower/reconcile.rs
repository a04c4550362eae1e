//! Brings the ledger in line with what the job service has as running. The next poll does the rest.

use super::Follower;
use crate::ledger::Run;
use crate::service::{Errand, Listing};

/// cc-backend lists a new job only after up to two minutes.
const TIME_TO_BE_LISTED: i64 = 300;

impl Follower {
    pub(super) fn ask_for_listing(&self) {
        let is_due = self.reconciled.is_none_or(|last| last.elapsed() >= self.around.config.reconcile_interval);
        if let Some(errands) = self.around.errands.as_ref().filter(|_| is_due) {
            // Without an answer, the next poll asks again.
            let _ = errands
                .try_send(Errand::ListRunning { cluster: self.cluster.name.clone(), reply: self.address.clone() });
        }
    }

    pub(super) fn reconcile(&mut self, Listing { running, asked }: &Listing) {
        self.reconciled = Some(*asked);
        let mut missing = 0;
        let mut unstopped = 0;
        let listed_since = crate::now() - TIME_TO_BE_LISTED;
        let was_delivered = |run: &Run| run.changed.is_none_or(|changed| changed < *asked);
        // What is forgotten here is submitted again, if Slurm still has it.
        self.ledger.retain(|id, run| {
            let is_expected = run.end.is_none() && was_delivered(run) && run.start < listed_since;
            let is_missing = is_expected && !running.contains(&(id, run.start));
            missing += usize::from(is_missing);
            !is_missing
        });
        for &(id, start) in running {
            match self.ledger.runs_of_mut(id).iter_mut().find(|run| run.start == start) {
                Some(run) if run.end.is_some() && was_delivered(run) => run.end = None,
                Some(_) => continue,
                None => self.ledger.add(id, Run { start, submissions: Vec::new(), end: None, changed: None }),
            }
            unstopped += 1;
        }
        tracing::info!(
            "{}: the job service has {} running jobs, of which {unstopped} were unexpected, and lacks {missing}",
            self.cluster.name,
            running.len()
        );
    }
}
