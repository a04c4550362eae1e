//! Gives the three kinds of collector one interface: native ones, modules, and Solanum's sources.
//!
//! A *native* collector is compiled into the agent. The other two kinds run as a *guest* (a running WebAssembly
//! module). Solanum is a monitoring daemon that the agent replaces, and *source* is its word for a collector. A
//! *round* is one call of a collector.

mod self_metrics;
mod solanum;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::self_metrics::AgentStatusSource;
use self::self_metrics::RawSelfCollectorConfig;
use ccrt_api::PartStatus;
use ccrt_capabilities::LatestRounds;
use ccrt_collectors::{CollectError, Collector, CollectorRound};
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, FromNode, PositiveDuration, config_field, schema};
use ccrt_pipeline::{ModuleRegistry, guest_status, log_guest_counters};
use ccrt_rollout::ModuleInstance;
use ccrt_sandbox::GuestCollector;
use ccrt_system::{FailureLog, Host};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

/// The length of a measurement for a native collector that is read outside an agent.
const STANDALONE_DURATION: Duration = Duration::from_secs(1);

/// The options that say when a collector of any kind runs, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawCollectorScheduleConfig {
    /// The time between two rounds. The default is the agent's interval, and 60s for Solanum's sources.
    period: Option<PositiveDuration>,
    /// Each period is longer by up to this share, at random. The default is 0, and 0.1 for Solanum's sources.
    jitter: Option<Jitter>,
}

/// The option that makes a collector run a module, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawCollectorModuleConfig {
    /// The name of a collector in `modules`, which runs under this entry's name.
    #[schemars(with = "Option<String>")]
    module: Option<ConfigNode>,
}

/// The option that makes a collector one of Solanum's sources, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawSolanumTypeConfig {
    /// One of Solanum's sources, such as "cpu" or "http". The default is this entry's name.
    #[serde(rename = "type")]
    #[schemars(with = "Option<String>")]
    source_type: Option<ConfigNode>,
}

/// Returns the schema of the section `collectors`.
pub(crate) fn collectors_schema(generator: &mut SchemaGenerator) -> Schema {
    let any_entry = schema::all_of([
        schema::of::<RawCollectorScheduleConfig>(generator),
        schema::of::<RawCollectorModuleConfig>(generator),
        schema::of::<RawSolanumTypeConfig>(generator),
    ]);
    let self_collector = schema::object_with([("self", schema::of::<RawSelfCollectorConfig>(generator))]);
    schema::all_of([schema::map_of(any_entry), ccrt_collectors::schema(generator), self_collector])
}

/// The checked value of the configuration key `jitter`: the largest share, from 0 to 1, by which a collector's period
/// is lengthened at random. That keeps nodes from all collecting at the same moment.
#[derive(Clone, Copy)]
struct Jitter(f64);

impl FromNode for Jitter {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.deserialize() {
            Ok(share) if (0.0..=1.0).contains(&share) => Ok(Self(share)),
            _ => Err(node.expected("a share of the period, from 0 to 1")),
        }
    }
}

config_field!(Jitter, |_| json_schema!({"type": "number", "minimum": 0, "maximum": 1}));

/// The implementation that a [`ScheduledCollector`] calls in each round: native code or a guest.
enum CollectorBackend {
    Native(Box<dyn Collector>),
    /// A module, or the built-in guest with Solanum's sources.
    Guest(Box<ModuleInstance<GuestCollector>>),
}

impl Drop for CollectorBackend {
    fn drop(&mut self) {
        if let Self::Guest(instance) = self {
            log_guest_counters(&instance.settings().name, &instance.statistics());
        }
    }
}

/// A collector of any kind that is ready to be called, with its period. Each entry of the configuration section
/// `collectors` becomes one.
pub struct ScheduledCollector {
    pub(crate) name: String,
    backend: CollectorBackend,
    /// The time between two rounds. `None` means the agent's interval.
    pub(crate) period: Option<Duration>,
    /// Each period is longer by up to this share, at random.
    pub(crate) jitter: f64,
    /// The shared store of collectors' latest results, for guests that are allowed to read them.
    pub(crate) latest_rounds: LatestRounds,
    failure_log: FailureLog<CollectError>,
}

impl ScheduledCollector {
    /// Reads an entry of any kind, and starts its guest if it has one. `defaults` are Solanum's default attributes.
    pub fn read(
        name: &str,
        entry: &ConfigNode,
        defaults: &[ConfigNode],
        modules: &ModuleRegistry,
    ) -> Result<Self, ConfigError> {
        if Self::is_native(name, entry)? {
            let agent_status = None;
            return Self::native(name, entry, modules.context().host.clone(), STANDALONE_DURATION, agent_status);
        }
        let mut object = entry.object_reader()?;
        let mut schedule: RawCollectorScheduleConfig = object.read()?;
        let instance = if let Some(module) = &object.read::<RawCollectorModuleConfig>()?.module {
            object.finish();
            modules.start_named(module, &format!("collector.{name}"))?
        } else {
            schedule.period.get_or_insert(PositiveDuration(solanum::DEFAULT_PERIOD));
            schedule.jitter.get_or_insert(Jitter(solanum::DEFAULT_JITTER));
            let RawSolanumTypeConfig { source_type } = object.read()?;
            let source_type = source_type.unwrap_or_else(|| entry.with_value(ConfigValue::Text(name.into())));
            solanum::start(name, &source_type, entry, defaults, modules)?
        };
        Ok(Self::new(name, CollectorBackend::Guest(Box::new(instance)), &schedule))
    }

    /// Returns true if the entry needs no guest.
    pub(crate) fn is_native(name: &str, entry: &ConfigNode) -> Result<bool, ConfigError> {
        let mut object = entry.object_reader()?;
        let RawCollectorModuleConfig { module } = object.read()?;
        let RawSolanumTypeConfig { source_type } = object.read()?;
        Ok(module.is_none() && source_type.is_none() && !solanum::is_source(name))
    }

    /// Reads the entry of a native collector. `duration` is the length of a measurement.
    ///
    /// Without `agent_status`, the collector `self` reports only on the process.
    pub(crate) fn native(
        name: &str,
        entry: &ConfigNode,
        host: Arc<Host>,
        duration: Duration,
        agent_status: Option<AgentStatusSource>,
    ) -> Result<Self, ConfigError> {
        let mut object = entry.object_reader()?;
        let schedule = object.read()?;
        let mut collector = match name {
            "self" => self_metrics::configure(object, agent_status)?,
            _ => ccrt_collectors::configure(name, object, host)?,
        };
        collector.set_duration(duration);
        Ok(Self::new(name, CollectorBackend::Native(collector), &schedule))
    }

    fn new(name: &str, backend: CollectorBackend, schedule: &RawCollectorScheduleConfig) -> Self {
        Self {
            name: name.to_owned(),
            backend,
            period: schedule.period.map(|period| period.0),
            jitter: schedule.jitter.map_or(0.0, |jitter| jitter.0),
            latest_rounds: LatestRounds::default(),
            failure_log: FailureLog::default(),
        }
    }

    /// Collects one round. A failure is logged when it begins, changes and ends.
    pub fn collect(&mut self) -> CollectorRound {
        let mut round = CollectorRound::now();
        let result = match &mut self.backend {
            CollectorBackend::Native(collector) => collector.collect(&mut round),
            CollectorBackend::Guest(instance) => collect_in_guest(instance, &mut round),
        };
        self.log_result(result);
        round
    }

    /// Lets a native collector open the hardware that needs root.
    pub(crate) fn open(&mut self) {
        if let CollectorBackend::Native(collector) = &mut self.backend {
            collector.open();
        }
    }

    /// Tries a native collector, and logs any failure. Guests are left out, since their rounds may have effects.
    pub(crate) fn probe(&mut self) {
        if let CollectorBackend::Native(collector) = &mut self.backend {
            let result = collector.probe();
            self.log_result(result);
        }
    }

    /// Returns true if the collector measures the CPU itself, so that no other may run meanwhile.
    pub(crate) fn is_exclusive(&self) -> bool {
        matches!(&self.backend, CollectorBackend::Native(collector) if collector.is_exclusive())
    }

    /// Returns why the latest round has failed, or `None` if it has worked.
    pub(crate) fn failure(&self) -> Option<String> {
        self.failure_log.current().map(ToString::to_string)
    }

    /// Returns the status of the collector's guest, or `None` for a native collector.
    pub(crate) fn guest_status(&self) -> Option<PartStatus> {
        let CollectorBackend::Guest(instance) = &self.backend else { return None };
        Some(guest_status(&format!("{}@collector.{}", instance.settings().name, self.name), instance))
    }

    fn log_result(&mut self, result: Result<(), CollectError>) {
        self.failure_log.report(format_args!("collector {}", self.name), result.err());
    }
}

fn collect_in_guest(
    instance: &mut ModuleInstance<GuestCollector>,
    round: &mut CollectorRound,
) -> Result<(), CollectError> {
    instance.follow_deployment();
    let guest_round = instance.guest().map(|guest| guest.collect(round.time)).unwrap_or_default();
    // A command that the agent's stop has killed says nothing about the node, and must raise no alert.
    if guest_round.failure.is_some() && ccrt_system::commands_are_cancelled() {
        return Err(CollectError("the agent stopped during a round".into()));
    }
    instance.report_faults();
    round.messages = guest_round.messages;
    round.is_baseline = guest_round.is_baseline;
    match guest_round.failure {
        Some(failure) => Err(CollectError(failure)),
        None => Ok(()),
    }
}
