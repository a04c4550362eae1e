//! Metric stores as sources: the one in this process, and any other with cc-metric-store's API.
//!
//! A *source* is a database from which the metrics of jobs are read until they are archived. cc-metric-store is
//! ClusterCockpit's in-memory database for recent samples.

use std::collections::BTreeMap;
use std::sync::Arc;

use ccrt_config::ConfigError;
use ccrt_store::{HealthRequest, HealthState, MetricQuery, MetricStore, QueryRequest, QueryResult};
use ccrt_system::now_in_seconds;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::http_endpoint::{RawSourceCredentialConfig, RawSourceEndpointConfig, SourceEndpoint};
use super::source::{
    HealthByHost, HostHealthCheck, MetricSource, MetricSourceError, SourceQuery, SourceReply, SourceSample,
};
use crate::model::{MonitoringHealth, SubCluster};

/// A source that reads jobs' metrics from the metric store in this process.
pub(crate) struct EmbeddedStoreSource {
    store: Arc<MetricStore>,
}

impl EmbeddedStoreSource {
    pub(crate) fn new(store: Arc<MetricStore>) -> Self {
        Self { store }
    }

    /// Returns the hosts that the store knows in a cluster, by asking all of them for the subcluster's first metric.
    pub(crate) fn hosts(&self, cluster: &str, sub_cluster: &SubCluster) -> Vec<String> {
        let now = now_in_seconds();
        let mut request = QueryRequest::new(cluster, now - 1..now, Vec::new());
        request.for_all_nodes = metric_names(sub_cluster).into_iter().take(1).collect();
        request.with_data = false;

        let reply = self.store.query(&request).unwrap_or_default();
        reply.queries.into_iter().map(|query| query.host).collect()
    }
}

impl MetricSource for EmbeddedStoreSource {
    fn fetch(&self, query: &SourceQuery<'_>) -> Result<SourceReply, MetricSourceError> {
        let mut request = QueryRequest::new(query.cluster, query.times.clone(), store_queries(query));
        request.with_stats = false;
        request.with_padding = false;

        let reply = self.store.query(&request).map_err(|error| MetricSourceError::Refused(error.to_string()))?;
        let answers = reply.results.into_iter().map(|mut results| results.pop().map(StoreSeriesAnswer::from));
        collect_answers(query, answers, reply.unreadable)
    }

    fn check_health(
        &self,
        cluster: &str,
        sub_cluster: &SubCluster,
        hosts: &[String],
    ) -> Result<HealthByHost, MetricSourceError> {
        let request =
            HealthRequest { cluster: cluster.into(), nodes: hosts.into(), metric_names: metric_names(sub_cluster) };
        let mut health_by_host = HealthByHost::new();
        for (host, node) in self.store.health(&request) {
            let health = match node.state {
                HealthState::Full => MonitoringHealth::Full,
                HealthState::Partial => MonitoringHealth::Partial,
                HealthState::Failed => MonitoringHealth::Failed,
            };
            let details_json = json!({"degraded": node.degraded, "missing": node.missing}).to_string();
            health_by_host.insert(host, HostHealthCheck { health, details_json });
        }
        Ok(health_by_host)
    }
}

/// The options of an external metric store as a source of metrics, as written in the configuration file.
///
/// The store needs cc-metric-store's API, so it can be that program, `runtime store`, or another server.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawExternalStoreConfig {
    #[serde(rename = "$flatten_credentials")]
    #[schemars(flatten)]
    credentials: RawSourceCredentialConfig,
    #[serde(rename = "$flatten_endpoint")]
    #[schemars(flatten)]
    endpoint: RawSourceEndpointConfig,
}

/// A client that reads jobs' metrics through cc-metric-store's API, made from a checked [`RawExternalStoreConfig`].
pub(super) struct ExternalStoreSource {
    endpoint: SourceEndpoint,
}

/// The body of cc-metric-store's reply to `/api/query/`.
#[derive(Deserialize)]
struct ExternalQueryReply {
    /// The answers to each query, in the order of the queries. `None` counts as a series without samples.
    results: Vec<Option<Vec<StoreSeriesAnswer>>>,
    /// The files that the store can't read. Only our own store sends this.
    #[serde(default)]
    unreadable: Vec<String>,
}

/// One host's entry in cc-metric-store's reply to `/api/healthcheck/`.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ExternalHostHealth {
    state: MonitoringHealth,
    /// JSON with the names of the `degraded` and `missing` metrics.
    health_metrics: String,
}

impl ExternalStoreSource {
    pub(super) fn new(raw_config: RawExternalStoreConfig) -> Result<Self, ConfigError> {
        let credentials = raw_config.credentials.into_credentials()?;
        Ok(Self { endpoint: SourceEndpoint::new(raw_config.endpoint, credentials)? })
    }
}

impl MetricSource for ExternalStoreSource {
    fn fetch(&self, query: &SourceQuery<'_>) -> Result<SourceReply, MetricSourceError> {
        let request = json!({
            "cluster": query.cluster,
            "from": query.times.start,
            "to": query.times.end,
            "queries": store_queries(query),
            "with-stats": false,
            "with-data": true,
            "with-padding": false,
        });
        let reply: ExternalQueryReply = self.endpoint.get_with_json("api/query/", &request)?;
        if reply.results.len() != query.series.len() {
            return Err(MetricSourceError::Failed("the store hasn't answered each query".into()));
        }
        let answers = reply.results.into_iter().map(|answers| answers?.pop());
        collect_answers(query, answers, reply.unreadable)
    }

    fn check_health(
        &self,
        cluster: &str,
        sub_cluster: &SubCluster,
        hosts: &[String],
    ) -> Result<HealthByHost, MetricSourceError> {
        let request = json!({"cluster": cluster, "nodes": hosts, "metric-names": metric_names(sub_cluster)});
        let reply: BTreeMap<String, ExternalHostHealth> = self.endpoint.get_with_json("api/healthcheck/", &request)?;
        let checks = reply
            .into_iter()
            .map(|(host, entry)| (host, HostHealthCheck { health: entry.state, details_json: entry.health_metrics }));
        Ok(checks.collect())
    }
}

/// The values of one series, as the embedded or an external store has answered them.
#[derive(Default, Deserialize)]
#[serde(default)]
struct StoreSeriesAnswer {
    /// The reason why the store has no values. `None` means no error.
    error: Option<String>,
    /// The time of the first value, in seconds since 1970.
    from: i64,
    /// The seconds between two values, or 0 if the store doesn't say.
    resolution: i64,
    /// The values, with `None` for a gap. A missing list counts as empty.
    data: Option<Vec<Option<f64>>>,
}

impl From<QueryResult> for StoreSeriesAnswer {
    fn from(result: QueryResult) -> Self {
        let data = result.data.into_iter().map(|value| if value.is_nan() { None } else { Some(value) }).collect();
        Self { error: result.error, from: result.from, resolution: result.resolution, data: Some(data) }
    }
}

/// Returns one aggregating query for each series. Each then has one answer, so an unknown id can't shift the others.
fn store_queries(query: &SourceQuery<'_>) -> Vec<MetricQuery> {
    let queries = query.series.iter().map(|request| MetricQuery {
        metric: query.metric.name.clone(),
        host: request.host.clone(),
        type_name: query.part_type().map(String::from),
        type_ids: request.part_ids.clone(),
        aggregate: true,
        ..MetricQuery::default()
    });
    queries.collect()
}

/// Converts a store's answers, one for each series. An answer's error counts only if no series has any sample.
fn collect_answers(
    query: &SourceQuery<'_>,
    answers: impl Iterator<Item = Option<StoreSeriesAnswer>>,
    unreadable_files: Vec<String>,
) -> Result<SourceReply, MetricSourceError> {
    let mut reply = SourceReply { unreadable_files, ..SourceReply::default() };
    let mut first_error = None;
    for answer in answers {
        let answer = answer.unwrap_or_default();
        let step = if answer.resolution > 0 { answer.resolution } else { query.metric.timestep };
        let times = std::iter::successors(Some(answer.from), |time| time.checked_add(step));

        let mut samples = Vec::new();
        for (time, value) in times.zip(answer.data.unwrap_or_default()) {
            if let Some(value) = value {
                samples.push(SourceSample { time, value });
            }
        }
        reply.series.push(samples);
        reply.step = reply.step.max(answer.resolution);
        first_error = first_error.or(answer.error);
    }

    if let Some(error) = first_error
        && reply.unreadable_files.is_empty()
        && reply.series.iter().all(Vec::is_empty)
    {
        return Err(MetricSourceError::Refused(error));
    }
    Ok(reply)
}

fn metric_names(sub_cluster: &SubCluster) -> Vec<String> {
    sub_cluster.metric_config.iter().map(|metric| metric.name.clone()).collect()
}
