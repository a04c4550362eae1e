//! Converts messages to the metrics that Ganglia is sent.
//!
//! gmond is Ganglia's daemon, which receives the metrics, and `gmetric` is Ganglia's program for sending one.

use std::process::Command;

use ccrt_message::{Message, Number, Series, ValueRef, ValueType};
use serde::{Deserialize, Serialize};

use super::standard_metrics::{CONSTANT_METRICS, GangliaMetricDefinition, standard_definition};

/// The most text that one metric may have. With its framing and the host's name, the text must fit a datagram.
const MAX_TEXT_BYTES: usize = 1000;

/// The longest time between two values of a metric that isn't one of Ganglia's standard ones.
const DEFAULT_MAX_INTERVAL_SECONDS: u32 = 300;

/// One sample of a metric in the form in which it is sent to Ganglia. An empty unit, group, cluster or description
/// isn't sent.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct GangliaMetric {
    pub(super) name: String,
    pub(super) value: String,
    /// Ganglia's name for the type of the value, such as `uint32`.
    pub(super) value_type: String,
    pub(super) unit: String,
    /// True if the value never changes, so that its slope is zero.
    pub(super) is_constant: bool,
    /// The longest time between two values, which Ganglia calls `tmax`.
    #[serde(rename = "max_seconds")]
    pub(super) max_interval_seconds: u32,
    pub(super) group: String,
    pub(super) cluster: String,
    pub(super) description: String,
}

impl GangliaMetric {
    /// Returns a copy with the value of `message`, or `None` if that has no field `value` or wouldn't fit a datagram.
    pub(super) fn with_value_of(&self, message: &Message) -> Option<Self> {
        let (_, value) = message.fields().find(|(key, _)| *key == "value")?;
        let value = match value {
            ValueRef::Number(Number::Float(float)) if self.value_type != "uint32" => float.to_string(),
            ValueRef::Number(number) => number.to_i128().to_string(),
            ValueRef::Text(text) => xml_safe(text),
        };

        // The name counts twice, because Ganglia's datagram with the properties holds it twice.
        let texts = [&self.name, &self.name, &value, &self.unit, &self.group, &self.cluster, &self.description];
        let text_bytes: usize = texts.iter().map(|text| text.len()).sum();
        if text_bytes > MAX_TEXT_BYTES {
            return None;
        }
        Some(Self { value, ..self.clone() })
    }

    /// Adds the arguments with which `gmetric` sends this metric.
    ///
    /// Each text is joined to its flag with `=`, so that no text can be taken for a flag.
    pub(super) fn add_gmetric_arguments(&self, command: &mut Command) {
        let slope = if self.is_constant { "zero" } else { "both" };
        command.arg(format!("--name={}", self.name));
        command.arg(format!("--value={}", self.value));
        command.arg(format!("--type={}", self.value_type));
        command.arg(format!("--slope={slope}"));

        let optional_texts =
            [("units", &self.unit), ("group", &self.group), ("cluster", &self.cluster), ("desc", &self.description)];
        for (flag, text) in optional_texts {
            if !text.is_empty() {
                command.arg(format!("--{flag}={text}"));
            }
        }
        command.arg(format!("--tmax={}", self.max_interval_seconds));
    }
}

/// The settings that decide which name and properties a series gets in Ganglia.
pub(super) struct GangliaNaming {
    /// The name of the cluster. If it is empty, the one in `gmond.conf` counts.
    pub(super) cluster: String,
    /// True if each metric's group is sent.
    pub(super) sends_group: bool,
    /// True if each metric's unit is sent.
    pub(super) sends_unit: bool,
    /// True if names come from [`name_with_type`].
    pub(super) adds_type_to_name: bool,
    /// True if a series' tags are sent as the metric's description.
    pub(super) sends_tags_as_description: bool,
}

impl GangliaNaming {
    /// Returns the metric for `series`, with everything but a value.
    pub(super) fn describe(&self, series: &Series) -> GangliaMetric {
        let name = ganglia_name(series);
        let definition = definition_of(series, name);
        let mut metric = GangliaMetric {
            name: if self.adds_type_to_name { xml_safe(&name_with_type(series)) } else { xml_safe(name) },
            value_type: definition.value_type.into(),
            is_constant: CONSTANT_METRICS.contains(&name),
            max_interval_seconds: definition.max_interval_seconds,
            cluster: xml_safe(&self.cluster),
            ..GangliaMetric::default()
        };

        if self.sends_unit {
            metric.unit = xml_safe(definition.unit);
        }
        if self.sends_group {
            metric.group = xml_safe(definition.group);
        }
        if self.sends_tags_as_description {
            let tags: Vec<_> = series.tags().map(|(key, value)| format!("{key}={value}")).collect();
            metric.description = xml_safe(&tags.join(","));
        }
        metric
    }
}

/// Returns the name that `series` had before any renaming, in Ganglia's spelling if that differs.
fn ganglia_name(series: &Series) -> &str {
    match series.meta_value("oldname").unwrap_or(series.name()) {
        "cpu_iowait" => "cpu_wio",
        "net_bytes_in" => "bytes_in",
        "net_bytes_out" => "bytes_out",
        "net_pkts_in" => "pkts_in",
        "net_pkts_out" => "pkts_out",
        name => name,
    }
}

/// Returns gmond's definition of the metric `name` if the values of `series` fit it, and otherwise the series' own.
fn definition_of<'a>(series: &'a Series, name: &str) -> GangliaMetricDefinition<'a> {
    let value_type = match series.fields().find(|(key, _)| *key == "value") {
        Some((_, ValueType::Int)) => "int32",
        Some((_, ValueType::Uint | ValueType::Bool)) => "uint32",
        Some((_, ValueType::Text)) => "string",
        _ => "double",
    };

    // A number can be sent as any type, but a text only as a string.
    if let Some(standard) = standard_definition(name)
        && (value_type != "string" || standard.value_type == "string")
    {
        return standard;
    }
    GangliaMetricDefinition {
        group: meta_or_tag(series, "group"),
        value_type,
        unit: meta_or_tag(series, "unit"),
        max_interval_seconds: DEFAULT_MAX_INTERVAL_SECONDS,
    }
}

/// Returns the meta entry `key`, or else the tag `key`, or else an empty string.
fn meta_or_tag<'a>(series: &'a Series, key: &str) -> &'a str {
    series.meta_value(key).or(series.tag(key)).unwrap_or_default()
}

/// Returns the name of `series` with its type and id, such as `socket1_power`, or else with its device.
fn name_with_type(series: &Series) -> String {
    let name = series.name();
    if let Some(type_name) = series.tag("type")
        && let Some(type_id) = series.tag("type-id")
    {
        if name.contains(type_name) {
            return name.replace(type_name, &format!("{type_name}{type_id}"));
        }
        return format!("{type_name}{type_id}_{name}");
    }
    match series.tag("device") {
        Some(device) => format!("{name}_{device}"),
        None => name.to_owned(),
    }
}

/// Replaces control characters and those of XML's syntax by `_`, because gmond copies text into its XML as it is.
fn xml_safe(text: &str) -> String {
    text.replace(|c: char| c.is_control() || "\"<>&".contains(c), "_")
}
