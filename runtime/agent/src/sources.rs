//! Calls each collector on a thread of its own, so that a slow one delays no other.

use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use ccrt_collectors::{Collector, Failure, Round};
use ccrt_config::{Node, Problem};

use crate::Modules;
use crate::agent::Event;
use crate::schedule::Grid;

/// A collector, and what the operator has been told about it.
pub(crate) struct Source {
    pub(crate) name: String,
    collector: Box<dyn Collector>,
    failure: Option<Failure>,
    skipped: u64,
}

/// How a source's thread talks to the router's.
pub(crate) struct Link {
    pub(crate) events: SyncSender<Event>,
    /// Disconnects when the agent stops.
    pub(crate) running: Receiver<()>,
}

impl Link {
    /// Returns false if the agent stops first.
    fn sleep_until(&self, instant: Instant) -> bool {
        self.running.recv_timeout(instant.saturating_duration_since(Instant::now())) == Err(RecvTimeoutError::Timeout)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        // The router may have stopped waiting.
        let _ = self.events.send(Event::SourceEnded);
    }
}

impl Source {
    pub(crate) fn read(name: &str, entry: &Node, modules: &Modules) -> Result<Self, Problem> {
        let collector = ccrt_collectors::configure(name, entry, modules.host().clone())?;
        Ok(Self { name: name.to_owned(), collector, failure: None, skipped: 0 })
    }

    /// One round. A failure is logged when it begins or changes, and when it ends.
    pub(crate) fn collect(&mut self) -> Round {
        let mut round = Round::now();
        let failure = self.collector.collect(&mut round).err();
        match (&failure, failure != self.failure) {
            (Some(failure), true) => tracing::warn!("collector {}: {failure}", self.name),
            (None, true) => tracing::info!("collector {}: works again", self.name),
            (_, false) => {}
        }
        self.failure = failure;
        round
    }

    /// Sends one round, with rates over `warm_up` if there are any.
    pub(crate) fn run_once(mut self, warm_up: Duration, link: &Link) {
        let (mut round, began) = (self.collect(), Instant::now());
        if round.is_baseline && link.sleep_until(began + warm_up) {
            round = self.collect();
        }
        let _ = link.events.send(Event::Round(round));
    }

    /// Sends a round at the beginning of each interval.
    pub(crate) fn run(mut self, grid: Grid, link: &Link) {
        let mut index = 0;
        while link.sleep_until(grid.beginning(index)) && link.events.send(Event::Round(self.collect())).is_ok() {
            let next = grid.index(Instant::now()) + 1;
            self.count_skipped(next - index - 1);
            index = next;
        }
    }

    /// Rounds never overlap or pile up: those that a slow one ran into are left out.
    fn count_skipped(&mut self, rounds: u64) {
        let before = self.skipped;
        self.skipped += rounds;
        if self.skipped.checked_ilog10() > before.checked_ilog10() {
            tracing::warn!(
                "collector {}: took longer than its period; {} rounds skipped so far",
                self.name,
                self.skipped
            );
        }
    }
}
