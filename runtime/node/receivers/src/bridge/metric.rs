//! Reads a bridge's configuration key `metrics`, and gives each query's results ClusterCockpit's name, tags and unit.
//!
//! A bridge is a receiver that brings in another database's metrics.

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, FromNode, Located, schema};
use ccrt_message::{Number, Series, SeriesBuilder};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

use super::tags::{RawTagMappingConfig, TagMapping, build_configured_series};

/// The query that selects a metric's values in the other database. The configuration gives it as a string or as a list
/// of lines.
pub(super) struct BridgeQueryText(pub(super) String);

impl FromNode for BridgeQueryText {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let lines: Vec<String> = node.one_or_many().iter().map(ConfigNode::get).collect::<Result<_, _>>()?;
        let text = lines.join("\n");
        if text.trim().is_empty() {
            return Err(node.error("the query is empty"));
        }
        Ok(Self(text))
    }
}

ccrt_config::config_field!(BridgeQueryText, |generator| schema::one_or_many(generator.subschema_for::<String>()));

/// A finite number by which a metric's values are multiplied, to convert them from the other database's unit, such as
/// from bytes to MB. It is read from the configuration key `scale`.
struct BridgeScaleFactor(f64);

impl FromNode for BridgeScaleFactor {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let factor: f64 = node.deserialize()?;
        if factor.is_finite() { Ok(Self(factor)) } else { Err(node.expected("a number")) }
    }
}

ccrt_config::config_field!(BridgeScaleFactor, |_| json_schema!({"type": "number"}));

/// The options of one metric that is taken from another database, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawBridgedMetricConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    /// The query, as a string or a list of lines. For remote write it is a selector, such as name{label="value"}.
    query: Located<BridgeQueryText>,
    /// The metric's meta `unit`.
    unit: Option<String>,
    #[serde(rename = "$flatten_tag_mapping")]
    #[schemars(flatten)]
    tag_mapping: RawTagMappingConfig,
    /// A factor for the values. The default is 1.
    scale: Option<BridgeScaleFactor>,
}

/// The metrics that a bridge should bring in, each with its name and options. They are read from the configuration key
/// `metrics`, which must have at least one entry.
pub(super) struct BridgedMetricEntries(Vec<(String, RawBridgedMetricConfig)>);

impl FromNode for BridgedMetricEntries {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let mut metrics = Vec::new();
        for (name, entry) in node.entries()? {
            let raw_config = match entry.value() {
                // A bare query stands for an object with only that key.
                ConfigValue::Text(_) | ConfigValue::List(_) => {
                    entry.with_entries([("query".to_owned(), entry.clone())]).deserialize()?
                }
                _ => entry.deserialize()?,
            };
            metrics.push((name.clone(), raw_config));
        }
        if metrics.is_empty() {
            return Err(node.error("name at least one metric"));
        }
        Ok(Self(metrics))
    }
}

ccrt_config::config_field!(BridgedMetricEntries, |generator| {
    let forms = [generator.subschema_for::<BridgeQueryText>(), generator.subschema_for::<RawBridgedMetricConfig>()];
    schema::map_of(json_schema!({"anyOf": forms}))
});

impl BridgedMetricEntries {
    /// Returns the metrics, each with its own settings on top of `receiver_mapping`.
    pub(super) fn into_metrics(self, receiver_mapping: &TagMapping) -> Result<Vec<BridgedMetric>, ConfigError> {
        self.0.into_iter().map(|(name, raw_config)| BridgedMetric::new(&name, raw_config, receiver_mapping)).collect()
    }
}

/// One metric that a bridge brings in: its query, and the way in which the results become ClusterCockpit's samples.
/// This is the checked form of one entry of the configuration key `metrics`.
pub(super) struct BridgedMetric {
    pub(super) query: Located<BridgeQueryText>,
    /// A series with the metric's name and unit, and with the tag `type=node`, which the mapping may replace.
    template: Series,
    tag_mapping: TagMapping,
    /// The factor by which each value is multiplied.
    scale: f64,
}

impl BridgedMetric {
    fn new(name: &str, raw_config: RawBridgedMetricConfig, receiver_mapping: &TagMapping) -> Result<Self, ConfigError> {
        let mut template = SeriesBuilder::new(name);
        if let Some(unit) = &raw_config.unit {
            template.meta("unit", unit);
        }
        template.tag("type", "node");

        Ok(Self {
            query: raw_config.query,
            template: build_configured_series(&mut template, &raw_config.node)?,
            tag_mapping: receiver_mapping.clone().overridden_by(raw_config.tag_mapping),
            scale: raw_config.scale.map_or(1.0, |factor| factor.0),
        })
    }

    pub(super) fn name(&self) -> &str {
        self.template.name()
    }

    /// Returns the text of the query, with its lines joined.
    pub(super) fn query_text(&self) -> &str {
        &self.query.value.0
    }

    /// Returns ClusterCockpit's series for a series of the other database, whose labels `find_label` looks up.
    ///
    /// A series without a host is an error, because the router would take it for a series of this node.
    pub(super) fn map_series<'a>(
        &self,
        find_label: impl Fn(&str) -> Option<&'a str>,
        meta_source: &str,
    ) -> Result<Series, String> {
        let mut builder = SeriesBuilder::default();
        builder.start_from(&self.template);
        match self.tag_mapping.build_series(&mut builder, find_label, meta_source) {
            Ok(series) if series.tag("hostname").is_some() => Ok(series),
            Ok(_) => Err(format!("{}: a series has no label \"{}\"", self.name(), self.tag_mapping.hostname_label)),
            Err(invalid) => Err(format!("{}: {invalid}", self.name())),
        }
    }

    /// Multiplies a value of the other database by the metric's configuration key `scale`.
    pub(super) fn scale_value(&self, value: f64) -> Number {
        Number::Float(value * self.scale)
    }
}
