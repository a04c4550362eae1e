//! Reads the section `metrics`, which names the metrics that the store keeps.

use std::collections::BTreeMap;

use ccrt_config::{ConfigError, ConfigNode, FromNode, NonEmpty, schema};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

use crate::memory::{MAX_STEP, is_valid_step};
use crate::options::{Aggregation, StoredMetric};

const MAX_METRIC_NAME_BYTES: usize = 255;

/// The options of one metric that the store keeps, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawStoredMetricConfig {
    /// The seconds between the metric's samples, from 1 up to one year. Changing this loses no stored sample.
    frequency: MetricFrequency,
    /// The way in which a query combines several series, such as those of a host's cores. By default they can't
    /// be combined.
    #[serde(default)]
    #[schemars(with = "Option<NonEmpty<AggregationChoice>>")]
    aggregation: NonEmpty<AggregationChoice>,
}

/// The seconds between a metric's samples, from the configuration key `frequency`. It is from one second to a year.
struct MetricFrequency(i64);

impl FromNode for MetricFrequency {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        if let Ok(seconds) = node.get::<usize>()
            && let Ok(seconds) = i64::try_from(seconds)
            && is_valid_step(seconds)
        {
            return Ok(Self(seconds));
        }
        Err(node.expected("seconds, 1 or more"))
    }
}

ccrt_config::config_field!(MetricFrequency, |_| json_schema!({
    "type": ["integer", "string"],
    "pattern": "^[0-9]+$",
    "minimum": 1,
    "maximum": MAX_STEP,
}));

/// The ways to combine the series of a metric.
#[derive(Deserialize, JsonSchema)]
#[serde(rename = "aggregation", rename_all = "lowercase")]
enum AggregationChoice {
    /// The values of each time are added up.
    Sum,
    /// The values of each time are averaged.
    Avg,
    /// The series can't be combined.
    Nil,
}

/// Returns the metrics of the section, by name.
pub(super) fn read_metrics(section: &ConfigNode) -> Result<BTreeMap<String, StoredMetric>, ConfigError> {
    let mut metrics = BTreeMap::new();
    for (name, entry) in section.entries()? {
        if name.is_empty() || name.len() > MAX_METRIC_NAME_BYTES {
            return Err(entry.key_error("a metric's name has 1 to 255 bytes"));
        }
        let raw_config: RawStoredMetricConfig = entry.deserialize()?;
        let aggregation = match raw_config.aggregation.0 {
            Some(AggregationChoice::Sum) => Aggregation::Sum,
            Some(AggregationChoice::Avg) => Aggregation::Average,
            Some(AggregationChoice::Nil) | None => Aggregation::None,
        };
        metrics.insert(name.clone(), StoredMetric { frequency: raw_config.frequency.0, aggregation });
    }
    Ok(metrics)
}

/// Returns the schema of the section.
pub(super) fn metrics_schema(generator: &mut SchemaGenerator) -> Schema {
    schema::map_of(schema::of::<RawStoredMetricConfig>(generator))
}
