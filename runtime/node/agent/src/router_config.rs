//! Reads the section `router`.
//!
//! The router's rules and aggregators run as guests (running WebAssembly modules), so reading the section starts them.

use ccrt_config::{ConfigError, ConfigNode, Located};
use ccrt_pipeline::{ModuleRegistry, ProcessorChain, process_messages_schema};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::aggregates::{PlannedAggregates, RawAggregateConfig};
use crate::alerts::{self, alerts_schema};
use crate::config_diff::ConfigDiff;
use crate::hostname::HostnameTagger;

const DEFAULT_MAX_FORWARD: usize = 50;

/// The options of the router, as written in the configuration file. All messages pass the router on their way to the
/// sinks.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawRouterConfig {
    /// The tag that gets this node's name in messages that lack it. The default is "hostname".
    hostname_tag: Option<Located<String>>,
    /// If true, every message gets the time at which its interval began. The default is false.
    #[serde(default)]
    interval_timestamp: bool,
    /// Collected messages are sent on once this many are waiting, or when no more are coming. The default is 50.
    max_forward: Option<usize>,
    #[serde(rename = "$flatten_legacy")]
    #[schemars(flatten)]
    legacy_rules: RawLegacyRuleConfig,
    /// The rules for all messages, and the modules that run after them.
    #[serde(default)]
    #[schemars(schema_with = "process_messages_schema")]
    process_messages: Option<ConfigNode>,
    #[serde(rename = "$flatten_aggregates")]
    #[schemars(flatten)]
    aggregates: RawAggregateConfig,
    /// Events for values that stay beyond a limit, and for series that fall silent.
    #[serde(default)]
    #[schemars(schema_with = "alerts_schema")]
    alerts: Vec<ConfigNode>,
}

/// The rules that older configuration files have directly in `router`, as written there. They work like those in
/// `process_messages`.
#[derive(Deserialize, JsonSchema)]
struct RawLegacyRuleConfig {
    /// Tags to add, each with `key`, `value` and the condition `if`.
    add_tags: Option<ConfigNode>,
    /// Tags to delete, each with `key` and the condition `if`.
    delete_tags: Option<ConfigNode>,
    /// Another spelling of `delete_tags`.
    del_tags: Option<ConfigNode>,
    /// The names of metrics to drop.
    drop_metrics: Option<ConfigNode>,
    /// Conditions under which a metric is dropped.
    drop_metrics_if: Option<ConfigNode>,
    /// The new name for each old name.
    rename_metrics: Option<ConfigNode>,
    /// If true, units are rewritten in their standard spelling.
    normalize_units: Option<ConfigNode>,
    /// The new unit prefix, such as "G", for each metric's name.
    change_unit_prefix: Option<ConfigNode>,
}

impl RawLegacyRuleConfig {
    /// Returns the keys that the file has, with their values.
    fn into_entries(self) -> Vec<(String, ConfigNode)> {
        let keys = [
            ("add_tags", self.add_tags),
            ("delete_tags", self.delete_tags),
            ("del_tags", self.del_tags),
            ("drop_metrics", self.drop_metrics),
            ("drop_metrics_if", self.drop_metrics_if),
            ("rename_metrics", self.rename_metrics),
            ("normalize_units", self.normalize_units),
            ("change_unit_prefix", self.change_unit_prefix),
        ];
        keys.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
    }
}

/// The settings, rules and aggregators that the router switches to, at the start or for a reload. This is the checked
/// form of [`RawRouterConfig`], with its new or changed guests started.
pub(crate) struct RouterConfig {
    pub(crate) hostname: HostnameTagger,
    /// True if every message gets the time at which its interval began.
    pub(crate) interval_timestamp: bool,
    /// The number of collected messages at which a batch is sent on without waiting for more.
    pub(crate) max_forward: usize,
    /// The router's rules and modules. `None` means that the running chain stays.
    pub(crate) new_chain: Option<ProcessorChain>,
    /// The aggregators. `None` means that the running ones stay.
    pub(crate) new_aggregates: Option<PlannedAggregates>,
}

impl RouterConfig {
    /// Reads the section, and starts the guests that `diff` finds new or changed. `sinks` is the section of that
    /// name.
    pub(crate) fn read(
        section: &ConfigNode,
        sinks: &ConfigNode,
        modules: &ModuleRegistry,
        diff: &mut ConfigDiff,
    ) -> Result<Self, ConfigError> {
        let raw_config: RawRouterConfig = section.deserialize()?;
        let (tag_key, tag_node) = match &raw_config.hostname_tag {
            Some(tag) => (tag.value.as_str(), &tag.node),
            None => ("hostname", section),
        };
        let hostname =
            HostnameTagger::new(tag_key, modules.context().host.name()).map_err(|error| tag_node.error(error))?;

        let legacy_rules = raw_config.legacy_rules.into_entries();
        let mut all_rules = legacy_rules.clone();
        if let Some(rules) = &raw_config.process_messages {
            all_rules.push(("process_messages".into(), rules.clone()));
        }
        alerts::check_sink_names(&raw_config.alerts, sinks)?;
        let has_alerts = !raw_config.alerts.is_empty() || ProcessorChain::has_leftover_alerts("router", modules);
        let process_messages = raw_config.process_messages.as_ref();
        let mut alerts_config = None;
        if has_alerts {
            let config =
                alerts::guest_config(section, raw_config.alerts, process_messages, raw_config.aggregates.entries())?;
            all_rules.push(("alerts".into(), config.clone()));
            alerts_config = Some(config);
        }
        let fingerprint = modules.fingerprint(&section.with_entries(all_rules));
        let new_chain = diff.build_if_changed("rules of router".into(), fingerprint, || {
            let mut chain = ProcessorChain::read_with_legacy_rules("router", process_messages, legacy_rules, modules)?;
            if let Some(config) = alerts_config {
                chain.add_alerts("router", config, modules)?;
            }
            Ok(chain)
        })?;

        let fingerprint = raw_config.aggregates.fingerprint(modules);
        let start = || PlannedAggregates::start(&raw_config.aggregates, section, modules);
        let new_aggregates = diff.build_if_changed("aggregates".into(), fingerprint, start)?;

        Ok(Self {
            hostname,
            interval_timestamp: raw_config.interval_timestamp,
            max_forward: raw_config.max_forward.unwrap_or(DEFAULT_MAX_FORWARD).max(1),
            new_chain,
            new_aggregates,
        })
    }
}
