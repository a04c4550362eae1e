//! The host's part of the configuration key `alerts`: it checks the names of sinks, prepares the configuration of the
//! built-in guest (a WebAssembly module) that does the rest, and lists what is firing.

use ccrt_api::FiringAlert;
use ccrt_capabilities::SharedTable;
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, choose};
use ccrt_table_file::RowCells;
use schemars::{Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

/// The tags that `"job_tags": true` sets.
const DEFAULT_JOB_TAGS: [&str; 2] = ["jobid", "user"];

/// The key of an alert that the host reads. The guest reads all of them.
#[derive(Deserialize)]
struct RawAlertSinksConfig {
    notify: Option<ConfigNode>,
}

/// The rules of one `process_messages` object that take tags from tables.
#[derive(Deserialize)]
struct RawTableRulesConfig {
    lookup: Option<ConfigNode>,
    job_tags: Option<ConfigNode>,
}

/// The keys of a rule `lookup` that name the tags which it reads and sets.
#[derive(Deserialize)]
struct RawLookupTagsConfig {
    by: Option<ConfigNode>,
    tags: Option<ConfigNode>,
}

/// The keys of an aggregate that say by which tags its results differ.
#[derive(Deserialize)]
struct RawAggregateGroupsConfig {
    name: Option<ConfigNode>,
    group_by: Option<ConfigNode>,
}

/// Returns the schema of the configuration key `alerts`.
pub(crate) fn alerts_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": ["array", "null"],
        "items": {
            "type": "object",
            "required": ["name", "if"],
            "properties": {
                "name": {"description": "The name of the alert and of its events."},
                "if": {"type": "string", "description": "The condition that chooses the series to watch."},
                "when": {"description": "The condition on a sample under which the alert fires, such as \"value > 85\"."},
                "for": {"description": "The time for which `when` must hold, such as \"5m\". The default is 0."},
                "absent": {"description": "The time without a sample after which the alert fires, in place of `when`."},
                "notify": {"description": "The sinks that get the events. By default they go where all messages go."},
                "tags": {"type": ["object", "null"], "description": "Labels for every event, such as a severity."},
                "expire_after": {"description": "The silence after which a series is forgotten, and its alert resolved."},
            },
        },
    })
}

/// Fails if one of `alerts` names a sink that the section `sinks` lacks.
pub(crate) fn check_sink_names(alerts: &[ConfigNode], sinks: &ConfigNode) -> Result<(), ConfigError> {
    for alert in alerts {
        let RawAlertSinksConfig { notify } = alert.object_reader()?.read()?;
        for sink in notify.iter().flat_map(ConfigNode::one_or_many) {
            let name: String = sink.get()?;
            choose("sink", &name, sinks.entries()?).map_err(|message| sink.error(message))?;
            if name.contains(',') {
                return Err(sink.error("a sink whose name has a comma can't be notified"));
            }
        }
    }
    Ok(())
}

/// Returns the guest's configuration. `router` is the whole section, to which `process_messages` and `aggregates` belong.
pub(crate) fn guest_config(
    router: &ConfigNode,
    alerts: Vec<ConfigNode>,
    process_messages: Option<&ConfigNode>,
    aggregates: &[ConfigNode],
) -> Result<ConfigNode, ConfigError> {
    // Nodes may have tagged their messages before they reach this agent.
    let type_tag = router.with_value(ConfigValue::Text("type".into()));
    let mut table_tags = Vec::from(DEFAULT_JOB_TAGS.map(|tag| (tag.to_owned(), type_tag.clone())));
    for object in process_messages.into_iter().flat_map(ConfigNode::one_or_many) {
        let RawTableRulesConfig { lookup, job_tags } = object.object_reader()?.read()?;
        table_tags.extend(job_tags.iter().flat_map(tag_keys).map(|tag| (tag, type_tag.clone())));
        for rule in lookup.iter().flat_map(ConfigNode::one_or_many) {
            if let RawLookupTagsConfig { by: Some(by), tags: Some(tags) } = rule.object_reader()?.read()? {
                table_tags.extend(tag_keys(&tags).into_iter().map(|tag| (tag, by.clone())));
            }
        }
    }

    let mut groups = Vec::new();
    for aggregate in aggregates {
        if let RawAggregateGroupsConfig { name: Some(name), group_by: Some(keys) } =
            aggregate.object_reader()?.read()?
        {
            groups.push(router.with_entries([("name".into(), name), ("group_by".into(), keys)]));
        }
    }
    Ok(router.with_entries([
        ("alerts".into(), router.with_value(ConfigValue::List(alerts))),
        ("table_tags".into(), router.with_entries(table_tags)),
        ("aggregates".into(), router.with_value(ConfigValue::List(groups))),
    ]))
}

/// Returns the keys of the tags that a rule sets, which are the keys of an object, or else one text or a list of texts.
fn tag_keys(tags: &ConfigNode) -> Vec<String> {
    match tags.value() {
        ConfigValue::Object(entries) => entries.iter().map(|(key, _)| key.clone()).collect(),
        _ => tags.one_or_many().iter().filter_map(|tag| tag.get().ok()).collect(),
    }
}

/// Returns the alerts that the guest has published in `listing`, the oldest first.
pub(crate) fn firing_alerts(listing: &SharedTable) -> Vec<FiringAlert> {
    let mut alerts: Vec<_> =
        listing.with_rows(|table| table.rows.iter().filter_map(|(_, cells)| read_row(&table.columns, cells)).collect());
    alerts.sort_by(|a, b| (a.since, &a.name, &a.labels).cmp(&(b.since, &b.name, &b.labels)));
    alerts
}

fn read_row(columns: &[String], cells: RowCells<'_>) -> Option<FiringAlert> {
    let cell = |name: &str| columns.iter().position(|column| column == name).map(|position| cells.cell(position));
    Some(FiringAlert {
        name: cell("name")?.to_owned(),
        labels: serde_json::from_str(cell("labels")?).ok()?,
        since: cell("since")?.parse().ok()?,
        value: cell("value")?.parse().ok(),
    })
}
