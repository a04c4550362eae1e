//! Loads the series of whole nodes, and arranges them by host or sums them over a cluster.
//!
//! A scope is the level of hardware that a series is for, such as node, socket or core. cc-backend is ClusterCockpit's
//! web server, which ccrt's server can replace.
//!
//! A field that is always `Some` is an `Option` because it may be null in cc-backend's schema.

use std::collections::HashMap;
use std::ops::Range;

use async_graphql::{Context, Result, SimpleObject};
use ccrt_jobs::{JobMetric, LoadedMetrics, round_metric_value};

use crate::clusters::GraphQlUnit;
use crate::metrics::{JobMetricWithName, check_not_all_failed, distinct_scopes};
use crate::request_state::{GraphQlRequestState, request_state};
use crate::scalars::{GraphQlMetricScope, NullableFloatList};

/// cc-backend's word for the state of a node that the scheduler has never reported.
const NOT_IN_DATABASE: &str = "notindb";

/// The arguments of a query that choose the series of each node.
pub(crate) struct NodeSeriesSelection {
    /// The names of the metrics. `None` means all.
    pub(crate) metrics: Option<Vec<String>>,
    /// The scopes. `None` means the scope `node`.
    pub(crate) scopes: Option<Vec<GraphQlMetricScope>>,
    /// The span of time, in seconds since 1970.
    pub(crate) times: Range<i64>,
    /// The longest timestep in seconds that values may be averaged to. `None` keeps the timestep.
    pub(crate) resolution: Option<i64>,
}

/// A node's latest state in the scheduler and the latest health of its monitoring, as the words that clients see. The
/// default is for a node that has never been reported.
#[derive(Clone, Copy)]
pub(crate) struct NodeStateWords {
    pub(crate) scheduler: &'static str,
    pub(crate) health: &'static str,
}

impl Default for NodeStateWords {
    fn default() -> Self {
        Self { scheduler: NOT_IN_DATABASE, health: NOT_IN_DATABASE }
    }
}

/// Returns the latest states of a cluster's reported nodes, by host.
pub(crate) fn load_state_words(context: &Context<'_>, cluster: &str) -> Result<HashMap<String, NodeStateWords>> {
    let GraphQlRequestState { service, principal, .. } = request_state(context)?;
    let mut states_by_host = HashMap::new();
    for node in service.database.nodes(principal, Some(cluster))? {
        let states = NodeStateWords { scheduler: node.state.scheduler.as_str(), health: node.state.health.as_str() };
        states_by_host.insert(node.hostname, states);
    }
    Ok(states_by_host)
}

/// Returns the selected series and the latest states of each of `hosts`, in the same order.
pub(crate) fn load_node_metrics(
    context: &Context<'_>,
    cluster: &str,
    hosts: Vec<String>,
    selection: NodeSeriesSelection,
) -> Result<Vec<GraphQlNodeMetrics>> {
    let GraphQlRequestState { service, principal, .. } = request_state(context)?;
    let names = selection.metrics.unwrap_or_default();
    let scopes = distinct_scopes(selection.scopes);
    let loaded = service.node_metrics(principal, (cluster, &hosts), &names, &scopes, selection.times)?;
    check_not_all_failed(&loaded)?;

    let mut metrics_by_host = split_by_host(loaded, selection.resolution);
    let states_by_host = load_state_words(context, cluster)?;
    let cluster = service.clusters.get(cluster)?;

    let mut nodes = Vec::new();
    for host in hosts {
        let states = states_by_host.get(&host).copied().unwrap_or_default();
        let sub_cluster = cluster.sub_cluster_of_host(&host).map(|sub_cluster| sub_cluster.name.clone());
        nodes.push(GraphQlNodeMetrics {
            node_state: states.scheduler.into(),
            metric_health: states.health.into(),
            sub_cluster: sub_cluster.unwrap_or_default(),
            metrics: metrics_by_host.remove(&host).unwrap_or_default(),
            host,
        });
    }
    Ok(nodes)
}

/// Splits each metric into one for each host. The series of one host are next to each other in a metric.
fn split_by_host(loaded: LoadedMetrics, resolution: Option<i64>) -> HashMap<String, Vec<JobMetricWithName>> {
    let mut metrics_by_host = HashMap::<String, Vec<_>>::new();
    for (name, scope, mut metric) in loaded.into_list() {
        let all_series = std::mem::take(&mut metric.series);
        for host_series in all_series.chunk_by(|a, b| a.hostname == b.hostname) {
            let host = host_series[0].hostname.clone();
            let host_metric = JobMetric { series: host_series.to_vec(), ..metric.clone() };
            let named_metric = JobMetricWithName::new(name.clone(), scope, host_metric, resolution);
            metrics_by_host.entry(host).or_default().push(named_metric);
        }
    }
    metrics_by_host
}

/// The series of one node, with its latest states.
#[derive(SimpleObject)]
#[graphql(name = "NodeMetrics")]
pub(crate) struct GraphQlNodeMetrics {
    host: String,
    /// The node's state in the scheduler, or `notindb` if the node has never been reported.
    node_state: String,
    /// The health of the node's monitoring, or `notindb` if the node has never been reported.
    metric_health: String,
    sub_cluster: String,
    metrics: Vec<JobMetricWithName>,
}

/// One page of nodes with their series.
#[derive(SimpleObject)]
#[graphql(name = "NodesResultList")]
pub(crate) struct NodeMetricsPage {
    pub(crate) items: Vec<GraphQlNodeMetrics>,
    /// The number of nodes before this page.
    pub(crate) offset: Option<i64>,
    /// The greatest number of nodes on a page.
    pub(crate) limit: Option<i64>,
    /// The number of nodes on this page.
    pub(crate) count: Option<usize>,
    /// The number of nodes on all pages together.
    pub(crate) total_nodes: Option<i64>,
    pub(crate) has_next_page: Option<bool>,
}

/// Metrics that are summed over the nodes of a cluster.
#[derive(SimpleObject)]
#[graphql(name = "ClusterMetrics")]
pub(crate) struct ClusterMetricSums {
    /// The greatest number of nodes that have sent any one of the metrics.
    node_count: usize,
    metrics: Vec<ClusterMetricWithName>,
}

impl From<LoadedMetrics> for ClusterMetricSums {
    fn from(loaded: LoadedMetrics) -> Self {
        let mut sums = Self { node_count: 0, metrics: Vec::new() };
        for (name, _scope, metric) in loaded.into_list() {
            sums.node_count = sums.node_count.max(metric.series.len());
            sums.metrics.push(ClusterMetricWithName {
                name,
                unit: Some(GraphQlUnit::from(&metric.unit)),
                timestep: metric.timestep,
                data: NullableFloatList((0..metric.step_count()).map(|step| sum_at_step(&metric, step)).collect()),
            });
        }
        sums
    }
}

/// Returns the rounded sum of all series at one step, or NaN if each has a gap there.
fn sum_at_step(metric: &JobMetric, step: usize) -> f64 {
    match metric.values_at_step(step).reduce(|sum, value| sum + value) {
        Some(sum) => round_metric_value(sum),
        None => f64::NAN,
    }
}

/// One metric, summed over the nodes of a cluster.
#[derive(SimpleObject)]
struct ClusterMetricWithName {
    name: String,
    unit: Option<GraphQlUnit>,
    /// The seconds between two values.
    timestep: i64,
    /// The sum at each timestep, or null where no node has a value.
    data: NullableFloatList,
}
