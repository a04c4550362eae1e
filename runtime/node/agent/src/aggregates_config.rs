//! Reads the list in the configuration key `interval_aggregates`, and starts its aggregators.
//!
//! A *guest* is a running WebAssembly module, and the *host* is the agent that runs it. An *aggregate* is one entry
//! of the list, and an *aggregator* is a guest that computes one or more aggregates.

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, Located};
use ccrt_pipeline::{BuiltinGuest, ModuleRegistry};
use ccrt_rollout::ModuleInstance;
use ccrt_sandbox::GuestAggregator;
use schemars::JsonSchema;
use serde::Deserialize;

/// The options of `router` that concern aggregates, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawAggregateConfig {
    /// Messages to derive from each interval's samples, by a formula or by a module.
    #[serde(default)]
    #[schemars(with = "Vec<RawAggregateEntryConfig>")]
    interval_aggregates: Vec<ConfigNode>,
    /// The most intervals that an aggregate may span. With 0, no aggregate runs. By default there is no limit.
    num_cache_intervals: Option<Located<usize>>,
}

impl RawAggregateConfig {
    /// Returns a text that changes when these keys do, or a module that they name.
    pub(crate) fn fingerprint(&self, modules: &ModuleRegistry) -> String {
        let entries: Vec<_> = self.interval_aggregates.iter().map(|entry| modules.fingerprint(entry)).collect();
        format!("{entries:?}{:?}", self.num_cache_intervals.as_ref().map(|intervals| intervals.value))
    }
}

/// The options of one aggregate, as written in the configuration file.
///
/// Without `module`, it needs `name` and `function`, and may have `if`, `group_by`, `tags` and `meta`.
#[derive(Deserialize, JsonSchema)]
struct RawAggregateEntryConfig {
    /// If true, the aggregate sees received messages as well as collected ones. The default is false.
    #[serde(default)]
    include_received: bool,
    /// The name of an aggregator in `modules`, which computes this aggregate.
    #[schemars(with = "Option<String>")]
    module: Option<ConfigNode>,
}

/// The configuration key `intervals` of an aggregate that the built-in guest computes.
///
/// The host checks it against the configuration key `num_cache_intervals`. The guest reads all of the entry's keys.
#[derive(Deserialize)]
struct RawAggregateSpanConfig {
    /// The number of intervals that the aggregate spans. `None` means that the key is absent.
    intervals: Option<Located<usize>>,
}

/// A started aggregator, with the choice of messages that it sees.
pub(crate) struct AggregatorInstance {
    pub(crate) instance: ModuleInstance<GuestAggregator>,
    /// True if the aggregator sees received messages as well as collected ones.
    pub(crate) includes_received: bool,
}

impl AggregatorInstance {
    /// Returns the name under which the aggregator's status is shown.
    pub(crate) fn name(&self) -> String {
        format!("{}@{}", self.instance.settings().name, place(self.includes_received))
    }
}

/// The aggregators of one configuration, which have started and have seen no message yet.
#[derive(Default)]
pub(crate) struct PlannedAggregates {
    pub(crate) modules: Vec<AggregatorInstance>,
    pub(crate) builtin: Vec<AggregatorInstance>,
}

impl PlannedAggregates {
    /// Starts an instance for each entry that names a module, and the built-in guest for the other entries.
    pub(crate) fn start(
        raw_config: &RawAggregateConfig,
        router: &ConfigNode,
        modules: &ModuleRegistry,
    ) -> Result<Self, ConfigError> {
        let max_intervals =
            raw_config.num_cache_intervals.as_ref().map_or(usize::MAX, |intervals| intervals.value.max(1));
        let mut planned = Self::default();
        let mut builtin_for_collected = Vec::new();
        let mut builtin_for_all = Vec::new();
        for entry in &raw_config.interval_aggregates {
            let mut object = entry.object_reader()?;
            let RawAggregateEntryConfig { include_received, module } = object.read()?;
            if let Some(name) = module {
                let instance = modules.start_named(&name, place(include_received))?;
                planned.modules.push(AggregatorInstance { instance, includes_received: include_received });
                object.finish();
                continue;
            }
            if let Some(intervals) = object.read::<RawAggregateSpanConfig>()?.intervals
                && intervals.value > max_intervals
            {
                return Err(intervals.node.error("this is more than num_cache_intervals"));
            }
            if include_received {
                builtin_for_all.push(entry.clone());
            } else {
                builtin_for_collected.push(entry.clone());
            }
        }

        // The host chooses what an instance sees, so each of the two choices needs its own instance.
        for (entries, includes_received) in [(builtin_for_collected, false), (builtin_for_all, true)] {
            if !entries.is_empty() {
                let config = router.with_value(ConfigValue::List(entries));
                let (module, settings) = modules.builtin(BuiltinGuest::Aggregates, "interval_aggregates", config)?;
                planned
                    .builtin
                    .push(AggregatorInstance { instance: ModuleInstance::fixed(module, settings)?, includes_received });
            }
        }

        if let Some(intervals) = &raw_config.num_cache_intervals
            && intervals.value == 0
            && !planned.is_empty()
        {
            intervals.node.warn(intervals.node.error("interval_aggregates don't run while this is 0"));
            planned = Self::default();
        }
        Ok(planned)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.modules.is_empty() && self.builtin.is_empty()
    }
}

/// Returns the name of an aggregator's place, under which its status is shown and its state is kept.
fn place(includes_received: bool) -> &'static str {
    if includes_received { "aggregates.received" } else { "aggregates" }
}
