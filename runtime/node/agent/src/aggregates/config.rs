//! Reads the list in the configuration key `interval_aggregates`, and starts its aggregators.
//!
//! A *guest* is a running WebAssembly module, and the *host* is the agent that runs it. An *aggregate* is one entry
//! of the list, and an *aggregator* is a guest that computes one or more aggregates.

use std::time::Duration;

use ccrt_capabilities::Grants;
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, Located};
use ccrt_pipeline::{BuiltinGuest, ModuleRegistry};
use ccrt_rollout::ModuleInstance;
use ccrt_sandbox::{GuestAggregator, GuestSettings, RawWindowConfig, WindowSettings};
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
    /// Returns the list `interval_aggregates`.
    pub(crate) fn entries(&self) -> &[ConfigNode] {
        &self.interval_aggregates
    }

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
    #[serde(rename = "$flatten_window")]
    #[schemars(flatten)]
    window: RawWindowConfig,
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
    /// True if the aggregator is a site's module, and not the built-in guest.
    pub(crate) is_module: bool,
}

impl AggregatorInstance {
    /// Returns the name under which the aggregator's status is shown.
    pub(crate) fn name(&self) -> String {
        let GuestSettings { name, window, .. } = self.instance.settings();
        let name = format!("{name}@{}", place(self.includes_received));
        let Some(WindowSettings { length, grace }) = *window else { return name };
        let [length, grace] = [length, grace].map(|nanoseconds| Duration::from_nanos(nanoseconds.unsigned_abs()));
        format!("{name}.{length:?}+{grace:?}")
    }

    /// Returns the `if` of each built-in aggregate as JSON. Those choose the samples that the aggregator holds.
    pub(crate) fn conditions(&self) -> Vec<String> {
        let mut conditions = Vec::new();
        if !self.is_module {
            for entry in self.instance.settings().config.one_or_many() {
                let keys = entry.entries().unwrap_or_default();
                let condition = keys.iter().rfind(|(key, _)| key.eq_ignore_ascii_case("if"));
                conditions.push(condition.map(|(_, condition)| condition.to_json()).unwrap_or_default());
            }
        }
        conditions
    }
}

/// The aggregators of one configuration, which have started and have seen no message yet.
#[derive(Default)]
pub(crate) struct PlannedAggregates {
    /// The aggregators that group samples by their arrival. Modules come before the built-in guest.
    pub(super) by_arrival: Vec<AggregatorInstance>,
    /// The aggregators that have the configuration key `window`, in the same order.
    pub(super) by_window: Vec<AggregatorInstance>,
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
        // The host chooses what an instance sees and how that is grouped, so each choice needs its own instance.
        let mut builtin_entries = Vec::<((bool, Option<WindowSettings>), Vec<ConfigNode>)>::new();
        for entry in &raw_config.interval_aggregates {
            let mut object = entry.object_reader()?;
            let RawAggregateEntryConfig { include_received, module, window } = object.read()?;
            let window = window.into_settings()?;
            if let Some(name) = module {
                let instance = modules.start_with_window(&name, place(include_received), window)?;
                planned.add(AggregatorInstance { instance, includes_received: include_received, is_module: true });
                object.finish();
                continue;
            }
            if let Some(intervals) = object.read::<RawAggregateSpanConfig>()?.intervals
                && intervals.value > max_intervals
            {
                return Err(intervals.node.error("this is more than num_cache_intervals"));
            }
            match builtin_entries.iter_mut().find(|(choice, _)| *choice == (include_received, window)) {
                Some((_, entries)) => entries.push(entry.clone()),
                None => builtin_entries.push(((include_received, window), vec![entry.clone()])),
            }
        }

        builtin_entries.sort_by_key(|((includes_received, _), _)| *includes_received);
        for ((includes_received, window), entries) in builtin_entries {
            let config = router.with_value(ConfigValue::List(entries));
            let (module, settings) =
                modules.builtin(BuiltinGuest::Aggregates, "interval_aggregates", config, Grants::default())?;
            let instance = ModuleInstance::fixed(module, GuestSettings { window, ..settings })?;
            planned.add(AggregatorInstance { instance, includes_received, is_module: false });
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

    fn add(&mut self, aggregator: AggregatorInstance) {
        if aggregator.instance.settings().window.is_some() {
            self.by_window.push(aggregator);
        } else {
            self.by_arrival.push(aggregator);
        }
    }

    fn is_empty(&self) -> bool {
        self.by_arrival.is_empty() && self.by_window.is_empty()
    }
}

/// Returns the name of an aggregator's place, under which its status is shown and its state is kept.
fn place(includes_received: bool) -> &'static str {
    if includes_received { "aggregates.received" } else { "aggregates" }
}
