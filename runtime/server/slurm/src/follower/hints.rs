//! The jobs that hooks have named, until Slurm tells the same or the retries are used up.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use crate::ledger::Ledger;

/// More are left to the next poll.
const MAX_HINTS: usize = 10_000;

/// A retry waits at most so many times as long as the first look.
const MAX_STRETCH: u32 = 16;

#[derive(Clone, Copy)]
pub(crate) struct Hint {
    pub(crate) job: u32,
    pub(crate) has_ended: bool,
}

struct Awaited {
    has_ended: bool,
    retries: usize,
    due: Instant,
}

pub(super) struct Hints {
    awaited: BTreeMap<u32, Awaited>,
    delay: Duration,
    max_retries: usize,
    /// Looks are a delay apart, however many hooks run.
    not_before: Instant,
}

impl Hints {
    pub(super) fn new(delay: Duration, max_retries: usize) -> Self {
        Self { awaited: BTreeMap::new(), delay, max_retries, not_before: Instant::now() }
    }

    pub(super) fn add(&mut self, Hint { job, has_ended }: Hint) {
        if self.awaited.len() < MAX_HINTS {
            let soon = Instant::now() + self.delay;
            let due = self.awaited.get(&job).map_or(soon, |earlier| earlier.due.min(soon));
            self.awaited.insert(job, Awaited { has_ended, retries: 0, due });
        }
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.awaited.values().map(|awaited| awaited.due.max(self.not_before)).min()
    }

    /// In rising order.
    pub(super) fn due_jobs(&self) -> Vec<u32> {
        let now = Instant::now();
        self.awaited.iter().filter(|(_, awaited)| awaited.due.max(self.not_before) <= now).map(|(&id, _)| id).collect()
    }

    /// After a look at the jobs `ids`, of which `passed_over` will never be in the ledger.
    pub(super) fn settle(&mut self, ids: &[u32], ledger: &Ledger, passed_over: &HashSet<u32>) {
        self.not_before = Instant::now() + self.delay;
        for &id in ids {
            let (Some(awaited), runs) = (self.awaited.get_mut(&id), ledger.runs_of(id)) else { continue };
            let is_told = !runs.is_empty() && (!awaited.has_ended || runs.iter().all(|run| run.end.is_some()));
            if is_told || passed_over.contains(&id) || awaited.retries >= self.max_retries {
                self.awaited.remove(&id);
            } else {
                awaited.due = Instant::now() + self.delay * (1 << awaited.retries.min(31)).min(MAX_STRETCH);
                awaited.retries += 1;
            }
        }
    }
}
