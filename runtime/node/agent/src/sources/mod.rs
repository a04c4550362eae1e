//! Collectors of all kinds: native ones, modules, and Solanum's sources.

mod thread;

use std::sync::Arc;
use std::time::Duration;

use ccrt_capabilities::LatestRounds;
use ccrt_collectors::{CollectError, Collector, CollectorRound};
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader};
use ccrt_rollout::ModuleInstance;
use ccrt_system::Host;

use crate::inlet::Inlet;
use crate::{ModuleRegistry, own_use, solanum};
pub(crate) use thread::{Running, Schedule};

enum Reader {
    Native(Box<dyn Collector>),
    Guest(Box<ModuleInstance<ccrt_sandbox::GuestCollector>>),
}

/// A collector, its schedule, and what the operator has been told about it.
pub struct ScheduledCollector {
    name: String,
    reader: Reader,
    /// Without one, the agent's interval.
    period: Option<Duration>,
    /// Each period is longer by up to this share, at random.
    jitter: f64,
    /// Where it posts its rounds, if a guest may read them.
    pub(crate) board: LatestRounds,
    failure: Option<CollectError>,
}

fn is_of_solanum(name: &str) -> bool {
    solanum::SOURCES.iter().any(|source| source.0 == name.replace('_', "-"))
}

/// `period` and `jitter`.
fn read_schedule(keys: &mut ObjectReader<'_>) -> Result<(Option<Duration>, Option<f64>), ConfigError> {
    Ok((
        keys.child("period").map(ConfigNode::positive_duration).transpose()?,
        keys.child("jitter").map(share).transpose()?,
    ))
}

fn share(node: &ConfigNode) -> Result<f64, ConfigError> {
    let number = if let ConfigValue::Number(digits) = node.json() { digits.parse().ok() } else { None };
    number
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| node.expected("a share of the period, from 0 to 1"))
}

impl ScheduledCollector {
    /// Reads an entry of `collectors`: a module's, one of Solanum's sources, or a native one's.
    pub fn read(
        name: &str,
        entry: &ConfigNode,
        defaults: &[ConfigNode],
        modules: &ModuleRegistry,
    ) -> Result<Self, ConfigError> {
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
        let kind = keys.child("type").cloned().unwrap_or_else(|| entry.with_json(ConfigValue::Text(name.into())));
        let (module, settings) = solanum::guest(name, &kind, entry, defaults, modules)?;
        let schedule = (period.or(Some(solanum::PERIOD)), jitter.or(Some(solanum::JITTER)));
        Ok(Self::new(name, Reader::Guest(ModuleInstance::fixed(module, settings)?.into()), schedule))
    }

    pub(crate) fn is_native(name: &str, entry: &ConfigNode) -> Result<bool, ConfigError> {
        let mut keys = entry.table()?;
        Ok(keys.child("module").is_none() && keys.child("type").is_none() && !is_of_solanum(name))
    }

    /// `duration` is the length of a measurement.
    pub(crate) fn native(
        name: &str,
        entry: &ConfigNode,
        host: Arc<Host>,
        duration: Duration,
        inlet: Option<&Inlet>,
    ) -> Result<Self, ConfigError> {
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
            board: LatestRounds::default(),
            failure: None,
        }
    }

    /// One round. A failure is logged when it begins or changes, and when it ends.
    pub fn collect(&mut self) -> CollectorRound {
        let mut round = CollectorRound::now();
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

    fn note(&mut self, result: Result<(), CollectError>) {
        let failure = result.err();
        match (&failure, failure != self.failure) {
            (Some(failure), true) => tracing::warn!("collector {}: {failure}", self.name),
            (None, true) => tracing::info!("collector {}: works again", self.name),
            (_, false) => {}
        }
        self.failure = failure;
    }
}

fn collect_in_guest(
    seat: &mut ModuleInstance<ccrt_sandbox::GuestCollector>,
    round: &mut CollectorRound,
) -> Result<(), CollectError> {
    seat.follow();
    let collected = seat.guest().map(|guest| guest.collect(round.time)).unwrap_or_default();
    // That the stop killed its command says nothing about the node, and must raise no alert.
    if collected.failure.is_some() && ccrt_system::commands_are_cancelled() {
        return Err(CollectError("the agent stopped during a round".into()));
    }
    seat.review();
    round.messages = collected.messages;
    round.is_baseline = collected.is_baseline;
    collected.failure.map_or(Ok(()), |failure| Err(CollectError(failure)))
}

impl Drop for Reader {
    fn drop(&mut self) {
        if let Self::Guest(seat) = self {
            crate::chain::log_counters(&seat.settings().name, &seat.statistics());
        }
    }
}
