//! Whether nodes still send their metrics.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::or_default;
use crate::memory::{Contents, HostName, Series};
use crate::store::Shared;

/// A series is stale once it has missed more samples than this.
const TOLERATED_PERIODS: i64 = 5;

/// Which metrics some nodes should have.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct HealthRequest {
    /// The cluster.
    pub cluster: String,
    /// The hosts.
    #[serde(deserialize_with = "or_default")]
    pub nodes: Vec<String>,
    /// The metrics.
    #[serde(deserialize_with = "or_default")]
    pub metric_names: Vec<String>,
}

/// How many of its metrics a node sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum HealthState {
    /// All.
    Full,
    /// Some.
    Partial,
    /// None.
    Failed,
}

/// What one node lacks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeHealth {
    /// The verdict.
    pub state: HealthState,
    /// Whether memory has any sample of it. Otherwise the lists are empty.
    pub is_known: bool,
    /// Metrics that it has no series of.
    pub missing: Vec<String>,
    /// Metrics that it has a stale series of.
    pub degraded: Vec<String>,
}

pub(crate) fn health(shared: &Shared, request: &HealthRequest) -> BTreeMap<String, NodeHealth> {
    let now = crate::now();
    let of_node = |node: &String| {
        let host = HostName::new(&request.cluster, node).ok().and_then(|name| shared.tree.find(&name));
        match host.filter(|host| !host.is_empty()) {
            Some(host) => judge(&host.read(), &request.metric_names, now),
            None => {
                NodeHealth { state: HealthState::Failed, is_known: false, missing: Vec::new(), degraded: Vec::new() }
            }
        }
    };
    request.nodes.iter().map(|node| (node.clone(), of_node(node))).collect()
}

fn judge(contents: &Contents, metrics: &[String], now: i64) -> NodeHealth {
    let is_stale = |series: &Series| {
        let step = series.grid.step;
        series.extent().is_some_and(|(_, last)| now - (last + step - step / 2) > TOLERATED_PERIODS * step)
    };
    let missing: Vec<_> =
        metrics.iter().filter(|metric| contents.series_of(metric).next().is_none()).cloned().collect();
    let degraded: Vec<_> = metrics.iter().filter(|metric| contents.series_of(metric).any(is_stale)).cloned().collect();
    let state = match missing.len() + degraded.len() {
        0 => HealthState::Full,
        faulty if faulty == metrics.len() => HealthState::Failed,
        _ => HealthState::Partial,
    };
    NodeHealth { state, is_known: true, missing, degraded }
}
