//! Records the scheduler's reports on nodes, together with a check of how well each node is monitored.

use std::collections::BTreeSet;

use ccrt_accounts::Principal;
use ccrt_database::{Result, check_required_text};
use ccrt_system::now_in_seconds;
use serde::Deserialize;

use super::JobService;
use crate::model::{Cluster, MonitoringHealth, NodeRecord, NodeStateRecord, SchedulerState};
use crate::sources::{HealthByHost, HostHealthCheck};

/// The body of a scheduler's report on some of a cluster's nodes.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeStateReport {
    cluster: String,
    #[serde(default)]
    nodes: Vec<ReportedNode>,
}

/// The scheduler's view of one node, as an entry in the JSON of a [`NodeStateReport`].
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct ReportedNode {
    hostname: String,
    /// The scheduler's words for the node's state, of which Slurm gives several at once.
    states: Vec<String>,
    cpus_allocated: i64,
    /// The memory that jobs hold, in the scheduler's unit.
    memory_allocated: i64,
    gpus_allocated: i64,
    jobs_running: i64,
}

impl ReportedNode {
    /// Reduces the reported words to one state.
    fn scheduler_state(&self) -> SchedulerState {
        use SchedulerState::{Allocated, Down, Idle, Mixed, Reserved, Unknown};

        let by_precedence = [Allocated, Reserved, Down, Idle, Mixed];
        for state in by_precedence {
            if self.states.iter().any(|word| word.eq_ignore_ascii_case(state.as_str())) {
                return state;
            }
        }
        Unknown
    }

    fn into_record(self, cluster: &Cluster, time: i64, health_by_host: &HealthByHost) -> NodeRecord {
        let scheduler = self.scheduler_state();
        let check = if scheduler == SchedulerState::Down {
            // No metrics are expected of a node that is down.
            HostHealthCheck::without_details(MonitoringHealth::Full)
        } else {
            health_by_host
                .get(&self.hostname)
                .cloned()
                .unwrap_or(HostHealthCheck::without_details(MonitoringHealth::Failed))
        };
        let sub_cluster = cluster.sub_cluster_of_host(&self.hostname).map(|sub_cluster| sub_cluster.name.clone());
        NodeRecord {
            id: 0,
            cluster: cluster.name.clone(),
            sub_cluster: sub_cluster.unwrap_or_default(),
            hostname: self.hostname,
            meta_data: serde_json::json!({}),
            state: NodeStateRecord {
                time,
                scheduler,
                health: check.health,
                health_metrics: check.details_json,
                jobs_running: self.jobs_running,
                cpus_allocated: self.cpus_allocated,
                memory_allocated: self.memory_allocated,
                gpus_allocated: self.gpus_allocated,
            },
        }
    }
}

impl JobService {
    /// Records the states in a report with the current time, and with the health of each node's monitoring.
    pub fn record_node_states(&self, principal: &Principal, report: NodeStateReport) -> Result<()> {
        principal.require_operator()?;
        let cluster = self.clusters.get(&report.cluster)?;
        let time = now_in_seconds();
        for (index, node) in report.nodes.iter().enumerate() {
            check_required_text(&format!("nodes[{index}].hostname"), &node.hostname)?;
        }

        let health_by_host = self.check_health(cluster, &report.nodes);
        let records: Vec<_> =
            report.nodes.into_iter().map(|node| node.into_record(cluster, time, &health_by_host)).collect();
        self.database.add_node_states(&records)
    }

    /// Asks each subcluster's source which metrics the nodes send. A node that can't be checked gets no entry.
    fn check_health(&self, cluster: &Cluster, nodes: &[ReportedNode]) -> HealthByHost {
        let mut health_by_host = HealthByHost::new();
        for sub_cluster in &cluster.sub_clusters {
            let hosts: Vec<String> = nodes
                .iter()
                .filter(|node| cluster.is_host_in_sub_cluster(&node.hostname, &sub_cluster.name))
                .map(|node| node.hostname.clone())
                .collect();
            if hosts.is_empty() {
                continue;
            }
            let Ok(source) = self.metric_source(&cluster.name, &sub_cluster.name) else { continue };
            match source.check_health(&cluster.name, sub_cluster, &hosts) {
                Ok(mut checked) => health_by_host.append(&mut checked),
                Err(error) => tracing::warn!("can't check the nodes of {}: {error}", cluster.name),
            }
        }
        health_by_host
    }

    /// Returns the sorted names of a cluster's hosts: those that it lists, and those that the scheduler has reported.
    ///
    /// For a subcluster that accepts any host, the hosts in the embedded store count too.
    pub fn hosts(&self, principal: &Principal, cluster: &str) -> Result<Vec<String>> {
        let sub_clusters = &self.clusters.get(cluster)?.sub_clusters;
        let reported_nodes = self.database.nodes(principal, Some(cluster))?;

        let mut hosts: BTreeSet<String> = reported_nodes.into_iter().map(|node| node.hostname).collect();
        for sub_cluster in sub_clusters {
            if !sub_cluster.hosts.is_empty() {
                hosts.extend(sub_cluster.hosts.iter().cloned());
            } else if let Some(store) = self.embedded_store.get() {
                hosts.extend(store.hosts(cluster, sub_cluster));
            }
        }
        Ok(hosts.into_iter().collect())
    }
}
