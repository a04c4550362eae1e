//! The trait that each source of metrics implements, with its queries and replies.
//!
//! A *source* is a database from which the metrics of jobs are read until they are archived. A *part* of a node is a
//! hardware thread, core, memory domain, socket or accelerator.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use ccrt_system::now_in_seconds;

use super::series_request::SeriesRequest;
use crate::model::{MetricConfig, MetricScope, MonitoringHealth, ScopeAggregation, SubCluster};

/// A metric counts as missing on a host that has sent no sample for so many timesteps.
const MAX_SILENT_TIMESTEPS: i64 = 5;

/// A database from which the job service reads nodes' recent samples: a metric store, InfluxDB or Prometheus.
pub(crate) trait MetricSource: Send + Sync {
    /// Returns the samples of one metric, with one list for each of the query's series.
    fn fetch(&self, query: &SourceQuery<'_>) -> Result<SourceReply, MetricSourceError>;

    /// Checks which of the subcluster's metrics each of `hosts` sends. By default it fetches their latest samples.
    fn check_health(
        &self,
        cluster: &str,
        sub_cluster: &SubCluster,
        hosts: &[String],
    ) -> Result<HealthByHost, MetricSourceError> {
        let now = now_in_seconds();
        let mut missing_by_host = vec![Vec::new(); hosts.len()];
        for metric in &sub_cluster.metric_config {
            let series: Vec<_> =
                hosts.iter().map(|host| SeriesRequest::whole_node(host, &sub_cluster.topology, metric.scope)).collect();
            let times = now - MAX_SILENT_TIMESTEPS * metric.timestep..now;
            let reply = self.fetch(&SourceQuery { cluster, metric, times, series: &series })?;
            for (missing, samples) in missing_by_host.iter_mut().zip(reply.series) {
                if samples.is_empty() {
                    missing.push(metric.name.as_str());
                }
            }
        }

        let mut health_by_host = HealthByHost::new();
        for (host, missing) in hosts.iter().zip(missing_by_host) {
            let health = if missing.is_empty() {
                MonitoringHealth::Full
            } else if missing.len() == sub_cluster.metric_config.len() {
                MonitoringHealth::Failed
            } else {
                MonitoringHealth::Partial
            };
            let details_json = serde_json::json!({"degraded": [], "missing": missing}).to_string();
            health_by_host.insert(host.clone(), HostHealthCheck { health, details_json });
        }
        Ok(health_by_host)
    }
}

/// The reason why a source hasn't delivered a metric.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum MetricSourceError {
    /// The whole source is unavailable, so asking for other metrics is pointless.
    #[error("{0}")]
    Down(String),
    /// This query has failed, and may work later.
    #[error("{0}")]
    Failed(String),
    /// This query will never work.
    #[error("{0}")]
    Refused(String),
}

/// A request to a [`MetricSource`] for several series of one metric over a span of time.
pub(crate) struct SourceQuery<'a> {
    pub(super) cluster: &'a str,
    pub(super) metric: &'a MetricConfig,
    /// The wanted span of time, in seconds since 1970.
    pub(super) times: Range<i64>,
    /// The wanted series. The series of one host are next to each other.
    pub(super) series: &'a [SeriesRequest],
}

/// One value that a source has delivered, with its time in seconds since 1970.
#[derive(Clone, Copy)]
pub(super) struct SourceSample {
    pub(super) time: i64,
    pub(super) value: f64,
}

/// A source's answer to a [`SourceQuery`].
#[derive(Default)]
pub(crate) struct SourceReply {
    /// The seconds between the source's samples, or 0 if the source doesn't say.
    pub(super) step: i64,
    /// The samples of each of the query's series, in the same order.
    pub(super) series: Vec<Vec<SourceSample>>,
    /// The files that a store can't read, and whose samples are therefore missing.
    pub(super) unreadable_files: Vec<String>,
}

/// The node, or the part of a node, on which a series was measured. It is the key of [`SamplesByPart`].
#[derive(PartialEq, Eq, Hash)]
pub(super) struct MeasuredPart {
    pub(super) host: String,
    /// The id of the node's part, which is empty for a metric of whole nodes.
    pub(super) id: String,
}

/// The samples that InfluxDB or Prometheus has returned, by the node or part on which they were measured.
///
/// [`SourceQuery::combine_parts`] sums or averages them into the requested series.
pub(super) type SamplesByPart = HashMap<MeasuredPart, Vec<SourceSample>>;

/// An accumulator for summing or averaging the values that fall on one time.
#[derive(Clone, Copy, Default)]
pub(super) struct SampleTotal {
    sum: f64,
    count: f64,
}

impl SampleTotal {
    pub(super) fn add(&mut self, value: f64) {
        self.sum += value;
        self.count += 1.0;
    }

    /// Returns the mean of the values, which is NaN if there are none.
    pub(super) fn mean(&self) -> f64 {
        self.sum / self.count
    }
}

impl SourceQuery<'_> {
    /// Returns the value that the metric's samples have in the tag `type`, or `None` for a metric of whole nodes.
    pub(super) fn part_type(&self) -> Option<&'static str> {
        match self.metric.scope {
            MetricScope::Node => None,
            scope => Some(scope.as_str()),
        }
    }

    /// Returns a regular expression for the tag `type`. A sample of a whole node may lack that tag.
    pub(super) fn part_type_pattern(&self) -> &'static str {
        self.part_type().unwrap_or("node|")
    }

    /// Returns a regular expression that matches any of the query's hosts.
    pub(super) fn host_pattern(&self) -> String {
        let mut hosts: Vec<String> = self.series.iter().map(|series| escape_for_regex(&series.host)).collect();
        hosts.dedup();
        hosts.join("|")
    }

    /// Builds the reply from the samples of single parts, by summing or averaging the parts of each series.
    pub(super) fn combine_parts(&self, samples: &SamplesByPart) -> SourceReply {
        let series = self.series.iter().map(|request| self.combine_series(request, samples)).collect();
        SourceReply { step: self.metric.timestep, series, unreadable_files: Vec::new() }
    }

    fn combine_series(&self, request: &SeriesRequest, samples: &SamplesByPart) -> Vec<SourceSample> {
        let whole_node = [String::new()];
        let part_ids = if self.part_type().is_some() { &request.part_ids[..] } else { &whole_node };

        let mut totals_by_time = BTreeMap::<i64, SampleTotal>::new();
        for id in part_ids {
            let part = MeasuredPart { host: request.host.clone(), id: id.clone() };
            let Some(part_samples) = samples.get(&part) else { continue };
            for sample in part_samples {
                totals_by_time.entry(sample.time).or_default().add(sample.value);
            }
        }

        let is_summed = self.metric.aggregation == Some(ScopeAggregation::Sum);
        totals_by_time
            .into_iter()
            .map(|(time, total)| SourceSample { time, value: if is_summed { total.sum } else { total.mean() } })
            .collect()
    }
}

/// Writes each character that could have a meaning in a regular expression as its hexadecimal code.
fn escape_for_regex(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        if character.is_alphanumeric() || character == '-' || character == '_' {
            escaped.push(character);
        } else {
            escaped.push_str(&format!("\\x{{{:x}}}", u32::from(character)));
        }
    }
    escaped
}

/// The result of checking which metrics one host sends.
#[derive(Clone)]
pub(crate) struct HostHealthCheck {
    pub(crate) health: MonitoringHealth,
    /// JSON with the names of the `degraded` and `missing` metrics, or an empty string.
    pub(crate) details_json: String,
}

impl HostHealthCheck {
    /// Returns the result for a host that wasn't checked.
    pub(crate) fn without_details(health: MonitoringHealth) -> Self {
        Self { health, details_json: String::new() }
    }
}

/// The results of a health check, by the host's name.
pub(crate) type HealthByHost = BTreeMap<String, HostHealthCheck>;
