//! Reads the section `router`.

use ccrt_config::{ConfigError, ConfigNode, ConfigValue};

use crate::aggregates::Aggregates;
use crate::hostname::HostnameTag;
use crate::marks::Marks;
use crate::{ModuleRegistry, ProcessorChain};

/// The router's keys that are rules. The rules guest reads them.
const LEGACY_KEYS: [&str; 8] = [
    "add_tags",
    "delete_tags",
    "del_tags",
    "drop_metrics",
    "drop_metrics_if",
    "rename_metrics",
    "normalize_units",
    "change_unit_prefix",
];

/// What is absent stays as it is.
pub(crate) struct RouterPlan {
    pub(super) hostname: HostnameTag,
    pub(super) interval_timestamp: bool,
    pub(super) max_forward: usize,
    pub(super) chain: Option<ProcessorChain>,
    pub(super) aggregates: Option<Aggregates>,
}

impl RouterPlan {
    pub(crate) fn read(section: &ConfigNode, modules: &ModuleRegistry, marks: &mut Marks) -> Result<Self, ConfigError> {
        let mut keys = section.table()?;
        let tag_node = keys.child("hostname_tag");
        let tag = tag_node.map(ConfigNode::get::<String>).transpose()?;
        let hostname = HostnameTag::new(tag.as_deref().unwrap_or("hostname"), modules.surroundings().host.name());
        let hostname = hostname.map_err(|invalid| tag_node.unwrap_or(section).problem(invalid))?;
        let interval_timestamp = keys.or_default("interval_timestamp")?;
        let max_forward = keys.optional("max_forward")?.unwrap_or(50).max(1);

        let mut entries = |wanted: &[&'static str]| -> Vec<_> {
            wanted.iter().filter_map(|&key| Some((key.to_owned(), keys.child(key)?.clone()))).collect()
        };
        let legacy = entries(&LEGACY_KEYS);
        let rules = entries(&["process_messages"]);
        let aggregates =
            section.with_json(ConfigValue::Object(entries(&["interval_aggregates", "num_cache_intervals"])));
        let mark = modules.mark(&section.with_json(ConfigValue::Object([&legacy[..], &rules].concat())));
        let chain = marks.if_changed("rules of router".into(), mark, || {
            ProcessorChain::read_with_legacy_keys("router", rules.first().map(|entry| &entry.1), legacy, modules)
        })?;
        let read_aggregates = || Aggregates::read(&mut aggregates.table()?, modules);
        let aggregates = marks.if_changed("aggregates".into(), modules.mark(&aggregates), read_aggregates)?;
        keys.finish();
        Ok(Self { hostname, interval_timestamp, max_forward, chain, aggregates })
    }
}
