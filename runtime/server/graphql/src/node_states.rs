//! Filters and sorts nodes by their latest state, and defines the schema's types for those states.
//!
//! A node has two states: the one in the batch scheduler, such as `idle`, and the health of its monitoring.
//!
//! A field that is always `Some` is an `Option` because the schema follows cc-backend (ClusterCockpit's web server), in
//! which the field may be null.

use async_graphql::{Context, ID, InputObject, Result, SimpleObject};
use ccrt_jobs::{NodeRecord, NodeStateRecord, ServiceError};

use crate::filters::{OrderByInput, SortDirectionEnum, StringInput};
use crate::request_state::{GraphQlRequestState, request_state};
use crate::scalars::{GraphQlAny, GraphQlMonitoringState, GraphQlSchedulerState};

/// Conditions on a node and its latest state. A node must meet all that are given.
#[derive(InputObject)]
#[graphql(name = "NodeFilter")]
pub(crate) struct NodeFilterInput {
    hostname: Option<StringInput>,
    cluster: Option<StringInput>,
    sub_cluster: Option<StringInput>,
    scheduler_state: Option<GraphQlSchedulerState>,
    health_state: Option<GraphQlMonitoringState>,
    /// The time of the earliest report that counts, in seconds since 1970.
    pub(crate) time_start: Option<i64>,
}

impl NodeFilterInput {
    fn retain_matching(self, nodes: &mut Vec<NodeRecord>) {
        retain_by_text(nodes, self.hostname, |node| &node.hostname);
        retain_by_text(nodes, self.cluster, |node| &node.cluster);
        retain_by_text(nodes, self.sub_cluster, |node| &node.sub_cluster);
        if let Some(GraphQlSchedulerState(state)) = self.scheduler_state {
            nodes.retain(|node| node.state.scheduler == state);
        }
        if let Some(GraphQlMonitoringState(health)) = self.health_state {
            nodes.retain(|node| node.state.health == health);
        }
        if let Some(start) = self.time_start {
            nodes.retain(|node| node.state.time >= start);
        }
    }
}

/// Keeps the nodes whose `field` passes all tests of `input`.
fn retain_by_text(nodes: &mut Vec<NodeRecord>, input: Option<StringInput>, field: fn(&NodeRecord) -> &str) {
    let Some(input) = input else { return };
    for test in input.into_tests() {
        nodes.retain(|node| test.matches(field(node)));
    }
}

/// Returns the nodes of all clusters that pass all filters, each with its latest state.
pub(crate) fn find_nodes(context: &Context<'_>, filters: Option<Vec<NodeFilterInput>>) -> Result<Vec<NodeRecord>> {
    let GraphQlRequestState { service, principal, .. } = request_state(context)?;
    let any_cluster = None;
    let mut nodes = service.database.nodes(principal, any_cluster)?;
    for filter in filters.unwrap_or_default() {
        filter.retain_matching(&mut nodes);
    }
    Ok(nodes)
}

/// A list of nodes with their latest states.
#[derive(SimpleObject)]
pub(crate) struct NodeStateResultList {
    items: Vec<GraphQlNode>,
    count: Option<usize>,
}

impl NodeStateResultList {
    /// Sorts the nodes by the number that `order` names, and then by their names.
    pub(crate) fn sorted(mut nodes: Vec<NodeRecord>, order: Option<OrderByInput>) -> Result<Self> {
        let field = order.as_ref().map_or("hostname", |order| &order.field);
        let sort_number: fn(&NodeStateRecord) -> i64 = match field {
            // A node has no `startTime`, but that field is accepted and sorts by name.
            "hostname" | "startTime" => |_| 0,
            "jobsRunning" => |state| state.jobs_running,
            "cpusAllocated" => |state| state.cpus_allocated,
            "memoryAllocated" => |state| state.memory_allocated,
            "gpusAllocated" => |state| state.gpus_allocated,
            _ => {
                let reason = "expected hostname, or a number such as jobsRunning";
                return Err(ServiceError::invalid("order.field", reason).into());
            }
        };
        nodes.sort_by(|a, b| sort_number(&a.state).cmp(&sort_number(&b.state)).then(a.hostname.cmp(&b.hostname)));
        if order.is_some_and(|order| order.order == SortDirectionEnum::Desc) {
            nodes.reverse();
        }
        Ok(Self { count: Some(nodes.len()), items: nodes.into_iter().map(GraphQlNode::from).collect() })
    }
}

/// A node with its latest state.
#[derive(SimpleObject)]
#[graphql(name = "Node")]
pub(crate) struct GraphQlNode {
    id: ID,
    hostname: String,
    cluster: String,
    sub_cluster: String,
    jobs_running: i64,
    cpus_allocated: Option<i64>,
    memory_allocated: Option<i64>,
    gpus_allocated: Option<i64>,
    scheduler_state: GraphQlSchedulerState,
    health_state: GraphQlMonitoringState,
    meta_data: Option<GraphQlAny>,
    /// An object with the names of the `missing` and `degraded` metrics, or null if the node wasn't checked.
    health_data: Option<GraphQlAny>,
}

impl From<NodeRecord> for GraphQlNode {
    fn from(node: NodeRecord) -> Self {
        let state = node.state;
        Self {
            id: node.id.into(),
            hostname: node.hostname,
            cluster: node.cluster,
            sub_cluster: node.sub_cluster,
            jobs_running: state.jobs_running,
            cpus_allocated: Some(state.cpus_allocated),
            memory_allocated: Some(state.memory_allocated),
            gpus_allocated: Some(state.gpus_allocated),
            scheduler_state: GraphQlSchedulerState(state.scheduler),
            health_state: GraphQlMonitoringState(state.health),
            meta_data: Some(GraphQlAny(node.meta_data)),
            health_data: serde_json::from_str(&state.health_metrics).ok(),
        }
    }
}

/// The number of nodes that are in one state.
#[derive(SimpleObject)]
#[graphql(name = "NodeStates")]
pub(crate) struct NodeCountByState {
    pub(crate) state: String,
    pub(crate) count: i64,
}

/// The number of nodes that were in one state, over time.
#[derive(SimpleObject)]
#[graphql(name = "NodeStatesTimed")]
pub(crate) struct NodeCountHistory {
    pub(crate) state: String,
    /// The number of nodes at each of `times`.
    pub(crate) counts: Vec<i64>,
    /// The times of the reports, in seconds since 1970.
    pub(crate) times: Vec<i64>,
}
