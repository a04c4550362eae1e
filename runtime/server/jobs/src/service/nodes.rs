//! Takes the scheduler's reports on nodes, and adds how well each is monitored.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::JobService;
use crate::sources::Checkup;
use crate::{Cluster, Health, NodeRecord, NodeStateRecord, Result, SchedulerState};
use ccrt_accounts::Principal;

/// The states of some of a cluster's nodes.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeStateReport {
    cluster: String,
    #[serde(default)]
    nodes: Vec<Reported>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Reported {
    hostname: String,
    states: Vec<String>,
    cpus_allocated: i64,
    memory_allocated: i64,
    gpus_allocated: i64,
    jobs_running: i64,
}

impl Reported {
    fn state(&self) -> SchedulerState {
        use SchedulerState::{Allocated, Down, Idle, Mixed, Reserved, Unknown};
        let has = |state: &SchedulerState| self.states.iter().any(|word| word.eq_ignore_ascii_case(state.as_str()));
        [Allocated, Reserved, Down, Idle, Mixed].into_iter().find(has).unwrap_or(Unknown)
    }
}

impl JobService {
    /// Records a report.
    pub fn report_nodes(&self, viewer: &Principal, NodeStateReport { cluster, nodes }: NodeStateReport) -> Result<()> {
        viewer.require_operator()?;
        let cluster = self.clusters.get(&cluster)?;
        let time = crate::now();
        for (index, node) in nodes.iter().enumerate() {
            ccrt_database::check_required_text(&format!("nodes[{index}].hostname"), &node.hostname)?;
        }
        let checkup = self.check_up(cluster, nodes.iter().map(|node| &node.hostname));
        let recorded = nodes.into_iter().map(|node| {
            let (health, health_metrics) = match node.state() {
                // Nothing is expected of it.
                SchedulerState::Down => (Health::Full, String::new()),
                _ => checkup.get(&node.hostname).cloned().unwrap_or((Health::Failed, String::new())),
            };
            let Reported { cpus_allocated, memory_allocated, gpus_allocated, jobs_running, .. } = node;
            let scheduler = node.state();
            NodeRecord {
                id: 0,
                cluster: cluster.name.clone(),
                sub_cluster: cluster.sub_cluster_of(&node.hostname).map(|part| part.name.clone()).unwrap_or_default(),
                hostname: node.hostname,
                meta_data: serde_json::json!({}),
                state: NodeStateRecord {
                    time,
                    scheduler,
                    health,
                    health_metrics,
                    jobs_running,
                    cpus_allocated,
                    memory_allocated,
                    gpus_allocated,
                },
            }
        });
        self.database.add_node_states(&recorded.collect::<Vec<_>>())
    }

    fn check_up<'a>(&self, cluster: &Cluster, hosts: impl Iterator<Item = &'a String> + Clone) -> Checkup {
        let mut all = Checkup::new();
        for part in &cluster.sub_clusters {
            let is_its = |host: &&String| cluster.is_in(host, &part.name);
            let hosts: Vec<_> = hosts.clone().filter(is_its).cloned().collect();
            let Some(source) = self.source(&cluster.name, &part.name).ok().filter(|_| !hosts.is_empty()) else {
                continue;
            };
            match source.health(&cluster.name, part, &hosts) {
                Ok(mut found) => all.append(&mut found),
                Err(fault) => tracing::warn!("can't check the nodes of {}: {fault}", cluster.name),
            }
        }
        all
    }

    /// The hosts that a cluster lists, and those that were reported. If it has any host, those that the store has too.
    pub fn hosts(&self, viewer: &Principal, cluster: &str) -> Result<Vec<String>> {
        let listed = self.clusters.get(cluster)?.sub_clusters.iter().flat_map(|part| match self.embedded.get() {
            Some(store) if part.hosts.is_empty() => store.hosts(cluster, part),
            _ => part.hosts.iter().cloned().collect(),
        });
        let reported = self.database.nodes(viewer, Some(cluster))?.into_iter().map(|node| node.hostname);
        Ok(listed.chain(reported).collect::<BTreeSet<_>>().into_iter().collect())
    }
}
