//! InfluxDB as a source, through InfluxQL, with the measurements and tags that our sinks write.
//!
//! A *source* is a database from which the metrics of jobs are read until they are archived. A *part* of a node is a
//! hardware thread, core, memory domain, socket or accelerator.

use std::collections::HashMap;

use ccrt_config::{ConfigError, ConfigNode, NonEmpty};
use ccrt_network::Credentials;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::http_endpoint::{RawSourceCredentialConfig, RawSourceEndpointConfig, SourceEndpoint};
use super::source::{
    MeasuredPart, MetricSource, MetricSourceError, SamplesByPart, SourceQuery, SourceReply, SourceSample,
};

/// The options of an InfluxDB as a source of metrics, as written in the configuration file.
///
/// The database must hold the measurements and tags that our sinks write.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawInfluxDbSourceConfig {
    #[serde(rename = "$flatten_credentials")]
    #[schemars(flatten)]
    credentials: RawSourceCredentialConfig,
    /// The bucket to query, as version 2 of InfluxDB calls a database.
    #[serde(default)]
    bucket: NonEmpty<String>,
    /// The database to query. It is required unless `bucket` is given.
    #[schemars(with = "Option<String>")]
    database: Option<ConfigNode>,
    #[serde(rename = "$flatten_endpoint")]
    #[schemars(flatten)]
    endpoint: RawSourceEndpointConfig,
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
}

/// A client that reads jobs' metrics from one InfluxDB database, made from a checked [`RawInfluxDbSourceConfig`].
pub(super) struct InfluxDbSource {
    endpoint: SourceEndpoint,
    database: String,
}

/// The body of InfluxDB's reply to `/query`.
#[derive(Deserialize)]
struct InfluxQlReply {
    results: Vec<InfluxQlResult>,
}

/// The result of one statement, in InfluxDB's reply.
#[derive(Default, Deserialize)]
#[serde(default)]
struct InfluxQlResult {
    /// The reason why the statement has failed. `None` means that it has succeeded.
    error: Option<String>,
    /// True if the server has left out rows because of its limit.
    partial: bool,
    series: Vec<InfluxQlSeries>,
}

/// The rows for one host or one part of it, in InfluxDB's reply.
#[derive(Deserialize)]
struct InfluxQlSeries {
    tags: HashMap<String, String>,
    /// The start of each interval in seconds, with the interval's mean.
    values: Vec<(i64, f64)>,
}

impl InfluxDbSource {
    pub(super) fn new(raw_config: RawInfluxDbSourceConfig) -> Result<Self, ConfigError> {
        // InfluxDB expects its token under the scheme `Token`.
        let credentials = match raw_config.credentials.into_credentials()? {
            Credentials::Bearer(token) => Credentials::Token(None, token),
            other => other,
        };
        let database = match (raw_config.bucket.0, raw_config.database) {
            (Some(bucket), None) => bucket,
            (Some(bucket), Some(database)) => {
                database.warn(database.key_error("this has no effect; \"bucket\" counts"));
                bucket
            }
            (None, Some(database)) => database.get()?,
            (None, None) => return Err(raw_config.node.error("the key \"database\" is missing")),
        };
        Ok(Self { endpoint: SourceEndpoint::new(raw_config.endpoint, credentials)?, database })
    }
}

impl MetricSource for InfluxDbSource {
    fn fetch(&self, query: &SourceQuery<'_>) -> Result<SourceReply, MetricSourceError> {
        // Each averaged interval starts half a step early, so that it is centred on one of the job's timesteps.
        let half_step = query.metric.timestep / 2;
        let statement = select_means(query, half_step);
        let parameters = json!({"cluster": query.cluster}).to_string();
        let fields = [("db", self.database.as_str()), ("q", &statement), ("params", &parameters), ("epoch", "s")];
        let reply: InfluxQlReply = self.endpoint.post_form("query", &fields)?;

        let mut samples = SamplesByPart::new();
        for result in reply.results {
            if let Some(error) = result.error {
                return Err(MetricSourceError::Failed(error));
            }
            if result.partial {
                let advice = "InfluxDB has cut the answer short; raise its max-row-limit";
                return Err(MetricSourceError::Failed(advice.into()));
            }
            for mut series in result.series {
                let host = series.tags.remove("hostname").unwrap_or_default();
                let id = if query.part_type().is_some() { series.tags.remove("type-id") } else { None };
                let part_samples = samples.entry(MeasuredPart { host, id: id.unwrap_or_default() }).or_default();
                for (start, value) in series.values {
                    part_samples.push(SourceSample { time: start.saturating_add(half_step), value });
                }
            }
        }
        Ok(query.combine_parts(&samples))
    }
}

/// Returns the InfluxQL for each part's mean in each timestep, with the intervals moved `shift` seconds earlier.
fn select_means(query: &SourceQuery<'_>, shift: i64) -> String {
    let step = query.metric.timestep;
    let interval_count = (query.times.end - query.times.start + step - 1) / step;
    let from = query.times.start - shift;
    let to = from + interval_count * step;
    let offset = from.rem_euclid(step);

    // A JSON string is also a quoted identifier of InfluxQL.
    let measurement = json!(query.metric.name);
    let hosts = query.host_pattern();
    let part_type = query.part_type_pattern();
    format!(
        r#"SELECT mean("value") FROM {measurement} WHERE time >= {from}s AND time < {to}s AND "hostname" =~ /^({hosts})$/
                AND "type" =~ /^({part_type})$/ AND ("cluster" = $cluster OR "cluster" = '')
                GROUP BY time({step}s, {offset}s), "hostname", "type-id" fill(none)"#
    )
}
