//! Collectors of all kinds: native ones, modules, and Solanum's sources.

mod thread;

use std::sync::Arc;
use std::time::Duration;

use ccrt_capabilities::Board;
use ccrt_collectors::{Collector, Failure, Round};
use ccrt_config::{Json, Node, Problem, Table};
use ccrt_rollout::Seat;
use ccrt_system::Host;

use crate::inlet::Inlet;
use crate::{Modules, own_use, solanum};
pub(crate) use thread::{Running, Schedule};

enum Reader {
    Native(Box<dyn Collector>),
    Guest(Box<Seat<ccrt_sandbox::Collector>>),
}

/// A collector, its schedule, and what the operator has been told about it.
pub struct Source {
    name: String,
    reader: Reader,
    /// Without one, the agent's interval.
    period: Option<Duration>,
    /// Each period is longer by up to this share, at random.
    jitter: f64,
    /// Where it posts its rounds, if a guest may read them.
    pub(crate) board: Board,
    failure: Option<Failure>,
}

fn is_of_solanum(name: &str) -> bool {
    solanum::SOURCES.iter().any(|source| source.0 == name.replace('_', "-"))
}

/// `period` and `jitter`.
fn read_schedule(keys: &mut Table<'_>) -> Result<(Option<Duration>, Option<f64>), Problem> {
    Ok((keys.child("period").map(Node::positive_duration).transpose()?, keys.child("jitter").map(share).transpose()?))
}

fn share(node: &Node) -> Result<f64, Problem> {
    let number = if let Json::Number(digits) = node.json() { digits.parse().ok() } else { None };
    number
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| node.expected("a share of the period, from 0 to 1"))
}

impl Source {
    /// Reads an entry of `collectors`: a module's, one of Solanum's sources, or a native one's.
    pub fn read(name: &str, entry: &Node, defaults: &[Node], modules: &Modules) -> Result<Self, Problem> {
        if Self::is_native(name, entry)? {
            return Self::native(name, entry, modules.surroundings().host.clone(), Duration::from_secs(1), None);
        }
        let mut keys = entry.table()?;
        let (period, jitter) = read_schedule(&mut keys)?;
        if let Some(module) = keys.child("module") {
            keys.finish();
            let seat = modules.named(module, &format!("collector.{name}"))?;
            return Ok(Self::new(name, Reader::Guest(seat.into()), (period, jitter)));
        }
        let kind = keys.child("type").cloned().unwrap_or_else(|| entry.with_json(Json::Text(name.into())));
        let (module, settings) = solanum::guest(name, &kind, entry, defaults, modules)?;
        let schedule = (period.or(Some(solanum::PERIOD)), jitter.or(Some(solanum::JITTER)));
        Ok(Self::new(name, Reader::Guest(Seat::fixed(module, settings)?.into()), schedule))
    }

    pub(crate) fn is_native(name: &str, entry: &Node) -> Result<bool, Problem> {
        let mut keys = entry.table()?;
        Ok(keys.child("module").is_none() && keys.child("type").is_none() && !is_of_solanum(name))
    }

    /// `duration` is the length of a measurement.
    pub(crate) fn native(
        name: &str,
        entry: &Node,
        host: Arc<Host>,
        duration: Duration,
        inlet: Option<&Inlet>,
    ) -> Result<Self, Problem> {
        let mut keys = entry.table()?;
        let schedule = read_schedule(&mut keys)?;
        let mut collector = if name == "self" {
            own_use::configure(keys, inlet)
        } else {
            ccrt_collectors::configure(name, keys, host)
        }?;
        collector.set_duration(duration);
        Ok(Self::new(name, Reader::Native(collector), schedule))
    }

    fn new(name: &str, reader: Reader, (period, jitter): (Option<Duration>, Option<f64>)) -> Self {
        Self {
            name: name.to_owned(),
            reader,
            period,
            jitter: jitter.unwrap_or(0.0),
            board: Board::default(),
            failure: None,
        }
    }

    /// One round. A failure is logged when it begins or changes, and when it ends.
    pub fn collect(&mut self) -> Round {
        let mut round = Round::now();
        let result = match &mut self.reader {
            Reader::Native(collector) => collector.collect(&mut round),
            Reader::Guest(seat) => collect_in_guest(seat, &mut round),
        };
        self.note(result);
        round
    }

    pub(crate) fn open(&mut self) {
        if let Reader::Native(collector) = &mut self.reader {
            collector.open();
        }
    }

    /// Passes over guests, whose rounds may run commands and open sockets.
    pub(crate) fn probe(&mut self) {
        if let Reader::Native(collector) = &mut self.reader {
            let result = collector.probe();
            self.note(result);
        }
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
}

fn collect_in_guest(seat: &mut Seat<ccrt_sandbox::Collector>, round: &mut Round) -> Result<(), Failure> {
    seat.follow();
    let collected = seat.guest().map(|guest| guest.collect(round.time)).unwrap_or_default();
    // That the stop killed its command says nothing about the node, and must raise no alert.
    if collected.failure.is_some() && ccrt_system::commands_are_cancelled() {
        return Err(Failure("the agent stopped during a round".into()));
    }
    seat.review();
    round.messages = collected.messages;
    round.is_baseline = collected.is_baseline;
    collected.failure.map_or(Ok(()), |failure| Err(Failure(failure)))
}

impl Drop for Reader {
    fn drop(&mut self) {
        if let Self::Guest(seat) = self {
            crate::chain::log_counters(&seat.settings().name, &seat.statistics());
        }
    }
}
