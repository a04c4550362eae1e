//! Calls each collector on a thread of its own, so that a slow one delays no other.

use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use ccrt_capabilities::Board;
use ccrt_collectors::{Collector, Failure, Round};
use ccrt_config::{Json, Node, Problem};
use ccrt_sandbox::{Module, Settings};

use crate::agent::Event;
use crate::schedule::Grid;
use crate::{Modules, solanum};

/// A collector, its schedule, and what the operator has been told about it.
pub struct Source {
    pub(crate) name: String,
    pub(crate) is_native: bool,
    /// Without one, the agent's interval.
    pub(crate) period: Option<Duration>,
    /// Each period is longer by up to this share, at random.
    jitter: f64,
    /// Where to post its rounds, if a guest may read them.
    pub(crate) board: Option<Board>,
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

struct Guest(ccrt_sandbox::Collector, String);

impl Guest {
    fn start((module, settings): (Module, Settings)) -> Result<Box<dyn Collector>, Problem> {
        let name = settings.name.clone();
        Ok(Box::new(Self(ccrt_sandbox::Collector::start(module, settings)?, name)))
    }
}

impl Collector for Guest {
    fn collect(&mut self, round: &mut Round) -> Result<(), Failure> {
        let collected = self.0.collect(round.time);
        // That the stop killed its command says nothing about the node, and must raise no alert.
        if collected.failure.is_some() && ccrt_system::commands_are_cancelled() {
            return Err(Failure("the agent stopped during a round".into()));
        }
        (round.messages, round.is_baseline) = (collected.messages, collected.is_baseline);
        collected.failure.map_or(Ok(()), |failure| Err(Failure(failure)))
    }

    /// A round may run commands and open sockets.
    fn probe(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        crate::chain::log_counters(&self.1, &self.0.statistics());
    }
}

impl Source {
    /// Reads an entry of `collectors`: a module's, one of Solanum's sources, or a native one's.
    pub fn read(name: &str, entry: &Node, defaults: &[Node], modules: &Modules) -> Result<Self, Problem> {
        let mut keys = entry.table()?;
        let period = keys.child("period").map(Node::positive_duration).transpose()?;
        let jitter = keys.child("jitter").map(share).transpose()?;
        let source = |collector, is_native, period, jitter: Option<f64>| Self {
            name: name.to_owned(),
            is_native,
            period,
            jitter: jitter.unwrap_or(0.0),
            board: None,
            collector,
            failure: None,
            skipped: 0,
        };
        if let Some(module) = keys.child("module") {
            keys.finish();
            return Ok(source(
                Guest::start(modules.named(module, &format!("collector.{name}"))?)?,
                false,
                period,
                jitter,
            ));
        }
        let is_solanum = solanum::SOURCES.iter().any(|source| source.0 == name.replace('_', "-"));
        if let Some(kind) =
            keys.child("type").cloned().or_else(|| is_solanum.then(|| entry.with_json(Json::Text(name.into()))))
        {
            let guest = Guest::start(solanum::guest(name, &kind, entry, defaults, modules)?)?;
            return Ok(source(guest, false, period.or(Some(solanum::PERIOD)), jitter.or(Some(solanum::JITTER))));
        }
        Ok(source(ccrt_collectors::configure(name, keys, modules.host().clone())?, true, period, jitter))
    }

    /// One round. A failure is logged when it begins or changes, and when it ends.
    pub fn collect(&mut self) -> Round {
        let mut round = Round::now();
        let result = self.collector.collect(&mut round);
        self.note(result);
        round
    }

    /// Whether it has exactly one round in each interval.
    pub(crate) fn keeps_step(&self, interval: Duration) -> bool {
        self.period.is_none_or(|period| period == interval) && self.jitter == 0.0
    }

    pub(crate) fn probe(&mut self) {
        let result = self.collector.probe();
        self.note(result);
    }

    fn note(&mut self, result: Result<(), Failure>) {
        let failure = result.err();
        match (&failure, failure != self.failure) {
            (Some(failure), true) => tracing::warn!("collector {}: {failure}", self.name),
            (None, true) => tracing::info!("collector {}: works again", self.name),
            (_, false) => {}
        }
        self.failure = failure;
    }

    /// Sends one round, with rates over `warm_up` if there are any.
    pub(crate) fn run_once(mut self, warm_up: Duration, link: &Link) {
        let (mut round, began) = (self.collect(), Instant::now());
        if round.is_baseline && link.sleep_until(began + warm_up) {
            round = self.collect();
        }
        self.send(round, None, link);
    }

    /// Sends a round at once, and then after each period.
    pub(crate) fn run(mut self, intervals: Grid, link: &Link) {
        let mut grid = Grid { period: self.period.unwrap_or(intervals.period), ..intervals };
        let mut index = 0;
        while link.sleep_until(grid.beginning(index)) {
            let round = self.collect();
            let next = grid.index(Instant::now()) + 1;
            self.count_skipped(next - index - 1);
            index = next;
            grid.start += grid.period.mul_f64(self.jitter * fastrand::f64());
            self.send(round, Some(grid.beginning(index)), link);
        }
    }

    fn send(&self, round: Round, next_due: Option<Instant>, link: &Link) {
        if let Some(board) = &self.board {
            board.post(&self.name, Some(&round.messages), next_due);
        }
        // If the router has gone, the next sleep says so.
        let _ = link.events.send(Event::Round(round));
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

fn share(node: &Node) -> Result<f64, Problem> {
    let number = if let Json::Number(digits) = node.json() { digits.parse().ok() } else { None };
    number
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| node.expected("a share of the period, from 0 to 1"))
}
