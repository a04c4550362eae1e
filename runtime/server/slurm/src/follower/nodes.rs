//! Reads the states of a cluster's nodes, and reports them to the job service.

use std::collections::HashMap;

use serde_json::json;

use super::ClusterFollower;
use crate::best_effort::BestEffortRequest;
use crate::scheduler::SlurmNodeState;

impl ClusterFollower {
    /// Runs `sinfo`, and remembers the nodes' CPU layouts. Logs a failure and returns `None` for it.
    pub(super) fn read_nodes(&mut self) -> Option<Vec<SlurmNodeState>> {
        let nodes = self.cluster.nodes();
        let nodes = self.log_outcome("read the nodes", nodes)?;

        self.cpu_layouts = nodes.iter().filter_map(|(host, node)| Some((host.clone(), node.layout?))).collect();
        Some(nodes.into_values().collect())
    }

    /// Reads the nodes, and queues a report of their states if a REST API is configured.
    pub(super) fn report_nodes(&mut self, job_count_by_host: &HashMap<String, u32>) {
        // The nodes are read even without a REST API, to keep the CPU layouts up to date.
        let Some(mut nodes) = self.read_nodes() else { return };
        let Some(requests) = &self.context.best_effort_requests else { return };

        nodes.retain(|node| !self.context.config.ignores_host(&node.hostname));
        if nodes.is_empty() {
            return;
        }
        for node in &mut nodes {
            node.jobs_running = job_count_by_host.get(&node.hostname).copied().unwrap_or(0);
        }

        let cluster = self.cluster.name.clone();
        let body = json!({"cluster": cluster, "nodes": nodes}).to_string();
        if requests.try_send(BestEffortRequest::ReportNodes { cluster, body }).is_err() {
            tracing::debug!("{}: node states are left out, as the job service is slow", self.cluster.name);
        }
    }
}
