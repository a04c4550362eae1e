//! Checks whether nodes still send their metrics.

use std::collections::BTreeMap;

use ccrt_system::now_in_seconds;
use serde::{Deserialize, Serialize};

use crate::go_json::null_as_default;
use crate::memory::{ChunkedSeries, HostName, HostSeries, HostTree};

/// The number of samples that a series may miss before it counts as stale.
const TOLERATED_PERIODS: i64 = 5;

/// A request to check that some nodes have recent samples of some metrics.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct HealthRequest {
    /// The cluster that the nodes belong to.
    pub cluster: String,
    /// The hostnames of the nodes to check.
    #[serde(deserialize_with = "null_as_default")]
    pub nodes: Vec<String>,
    /// The metrics that each of the nodes should send.
    #[serde(deserialize_with = "null_as_default")]
    pub metric_names: Vec<String>,
}

/// The verdict on one node, according to how many of the requested metrics it sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum HealthState {
    /// No metric is missing or stale.
    Full,
    /// Some of the metrics are missing or stale.
    Partial,
    /// All metrics are missing or stale, or the node is unknown.
    Failed,
}

/// The result of the health check for one node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeHealth {
    /// The verdict on the node as a whole.
    pub state: HealthState,
    /// True if memory has any sample of the node. Otherwise both lists are empty.
    pub is_known: bool,
    /// The requested metrics of which the node has no series.
    pub missing: Vec<String>,
    /// The requested metrics of which the node has a series that has missed more than five samples.
    pub degraded: Vec<String>,
}

/// Returns the health of each requested node, by its hostname. Only memory is consulted, not the archive.
pub(crate) fn check_health(tree: &HostTree, request: &HealthRequest) -> BTreeMap<String, NodeHealth> {
    let now = now_in_seconds();
    let mut health_by_node = BTreeMap::new();
    for node in &request.nodes {
        let health = if let Ok(name) = HostName::new(&request.cluster, node)
            && let Some(host) = tree.find(&name)
            && !host.is_empty()
        {
            check_known_node(&host.read(), &request.metric_names, now)
        } else {
            NodeHealth { state: HealthState::Failed, is_known: false, missing: Vec::new(), degraded: Vec::new() }
        };
        health_by_node.insert(node.clone(), health);
    }
    health_by_node
}

fn check_known_node(host_series: &HostSeries, metrics: &[String], now: i64) -> NodeHealth {
    let mut missing = Vec::new();
    let mut degraded = Vec::new();
    for metric in metrics {
        let mut all_series = host_series.series_of(metric).peekable();
        if all_series.peek().is_none() {
            missing.push(metric.clone());
        } else if all_series.any(|series| is_stale(series, now)) {
            degraded.push(metric.clone());
        }
    }

    let faulty_count = missing.len() + degraded.len();
    let state = if faulty_count == 0 {
        HealthState::Full
    } else if faulty_count == metrics.len() {
        HealthState::Failed
    } else {
        HealthState::Partial
    };
    NodeHealth { state, is_known: true, missing, degraded }
}

/// Returns true if the period of the series' last sample ended more than [`TOLERATED_PERIODS`] before `now`.
fn is_stale(series: &ChunkedSeries, now: i64) -> bool {
    let Some(extent) = series.extent() else { return false };
    let step = series.grid.step;
    let end_of_last_slot = extent.last + step - step / 2;
    now - end_of_last_slot > TOLERATED_PERIODS * step
}
