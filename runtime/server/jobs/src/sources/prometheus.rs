//! Prometheus as a source, or any other database with its API for queries.
//!
//! A *source* is a database from which the metrics of jobs are read until they are archived. A *part* of a node is a
//! hardware thread, core, memory domain, socket or accelerator.

use std::collections::HashMap;

use ccrt_config::{ConfigError, Entries, NonEmpty};
use schemars::JsonSchema;
use serde::Deserialize;

use super::http_endpoint::{RawSourceCredentialConfig, RawSourceEndpointConfig, SourceEndpoint};
use super::source::{
    MeasuredPart, MetricSource, MetricSourceError, SamplesByPart, SourceQuery, SourceReply, SourceSample,
};

/// The number of timesteps in one request. Prometheus refuses more than 11,000.
const STEPS_PER_REQUEST: i64 = 10_000;

/// The text in a query template that stands for the regular expression of the job's hosts.
const HOSTS_PLACEHOLDER: &str = "{{.Nodes}}";

/// The options of Prometheus as a source of metrics, as written in the configuration file.
///
/// Its samples must have the labels that our sinks give, unless query templates describe them.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RawPrometheusSourceConfig {
    #[serde(rename = "$flatten_credentials")]
    #[schemars(flatten)]
    credentials: RawSourceCredentialConfig,
    #[serde(rename = "$flatten_endpoint")]
    #[schemars(flatten)]
    endpoint: RawSourceEndpointConfig,
    /// The label that holds a node's name. The default is `hostname`.
    #[serde(default)]
    host_label: NonEmpty<String>,
    /// The text that follows the node's name in that label, such as a domain and a port.
    #[serde(default)]
    suffix: String,
    /// PromQL by metric, in place of the default query. `{{.Nodes}}` stands for a regular expression of the hosts.
    #[serde(default)]
    query_templates: Entries<String>,
}

/// A client that reads jobs' metrics through Prometheus's API, made from a checked [`RawPrometheusSourceConfig`].
pub(super) struct PrometheusSource {
    endpoint: SourceEndpoint,
    host_label: String,
    /// The text that follows the host's name in that label.
    host_suffix: String,
    /// The site's own PromQL, by metric.
    query_templates: HashMap<String, String>,
}

/// The body of Prometheus's reply to `/api/v1/query_range`.
#[derive(Deserialize)]
struct RangeQueryReply {
    data: RangeQueryMatrix,
}

/// The series that a range query has found.
#[derive(Deserialize)]
struct RangeQueryMatrix {
    result: Vec<RangeQuerySeries>,
}

/// One series of a range query.
#[derive(Deserialize)]
struct RangeQuerySeries {
    #[serde(rename = "metric")]
    labels: HashMap<String, String>,
    /// Each time in seconds, with its value as text.
    values: Vec<(f64, String)>,
}

impl PrometheusSource {
    pub(super) fn new(raw_config: RawPrometheusSourceConfig) -> Result<Self, ConfigError> {
        let credentials = raw_config.credentials.into_credentials()?;
        Ok(Self {
            endpoint: SourceEndpoint::new(raw_config.endpoint, credentials)?,
            host_label: to_identifier(raw_config.host_label.as_deref().unwrap_or("hostname")),
            host_suffix: raw_config.suffix,
            query_templates: raw_config.query_templates.0.into_iter().collect(),
        })
    }

    /// Returns the PromQL for a query: the metric's template, or else a selector for the labels that our sinks give.
    fn promql(&self, query: &SourceQuery<'_>) -> String {
        let mut host_pattern = format!("({})", query.host_pattern());
        if !self.host_suffix.is_empty() {
            host_pattern.push_str(&format!(r"\Q{}\E", self.host_suffix));
        }
        let hosts = to_string_literal(&host_pattern);
        if let Some(template) = self.query_templates.get(&query.metric.name) {
            return template.replace(HOSTS_PLACEHOLDER, hosts.trim_matches('"'));
        }

        let metric = to_identifier(&query.metric.name);
        let host_label = &self.host_label;
        let cluster_or_none = to_string_literal(&format!(r"\Q{}\E|", query.cluster));
        let part_type = query.part_type_pattern();
        let selector = format!("{metric}{{{host_label}=~{hosts},cluster=~{cluster_or_none},type=~\"{part_type}\"}}");

        // A plain selector would repeat the last value for five minutes.
        let window_ms = query.metric.timestep * 1000 - 1;
        format!("avg_over_time({selector}[{window_ms}ms])")
    }

    /// Returns the host and the part that a series' labels name.
    fn part_from_labels(&self, labels: &HashMap<String, String>, query: &SourceQuery<'_>) -> MeasuredPart {
        let host_labels = [self.host_label.as_str(), "exported_instance", "instance"];
        let host = match host_labels.into_iter().find_map(|label| labels.get(label)) {
            Some(value) => value.strip_suffix(&self.host_suffix).unwrap_or(value),
            None => "",
        };
        let id = match query.part_type() {
            Some(part_type) => labels.get("type_id").or(labels.get(part_type)),
            None => None,
        };
        MeasuredPart { host: host.into(), id: id.cloned().unwrap_or_default() }
    }
}

impl MetricSource for PrometheusSource {
    fn fetch(&self, query: &SourceQuery<'_>) -> Result<SourceReply, MetricSourceError> {
        let promql = self.promql(query);
        let step = query.metric.timestep;
        // A window ends at the time that is asked for. Asking half a step later centres it on the job's timestep.
        let half_step = (step - 1) / 2;

        let mut samples = SamplesByPart::new();
        for first_time in query.times.clone().step_by((step * STEPS_PER_REQUEST) as usize) {
            let last_time = (query.times.end - 1).min(first_time + step * (STEPS_PER_REQUEST - 1));
            let start = (first_time + half_step).to_string();
            let end = (last_time + half_step).to_string();
            let step_text = step.to_string();
            let fields = [("query", promql.as_str()), ("start", &start), ("end", &end), ("step", &step_text)];
            let reply: RangeQueryReply = self.endpoint.post_form("api/v1/query_range", &fields)?;

            for series in reply.data.result {
                let part_samples = samples.entry(self.part_from_labels(&series.labels, query)).or_default();
                for (time, text) in series.values {
                    if let Ok(value) = text.parse::<f64>()
                        && value.is_finite()
                    {
                        part_samples.push(SourceSample { time: time as i64 - half_step, value });
                    }
                }
            }
        }
        Ok(query.combine_parts(&samples))
    }
}

/// Replaces each character that the name of a label or a metric can't have by an underscore.
fn to_identifier(text: &str) -> String {
    text.replace(|c: char| !c.is_ascii_alphanumeric() && c != ':', "_")
}

/// Quotes a text for PromQL, which accepts JSON's strings.
fn to_string_literal(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
