//! The queries for the states and the metrics of nodes. Only staff may use them.
//!
//! Staff are the callers who see every job: administrators, support, and programs whose only role is `api`.

use std::collections::BTreeMap;

use async_graphql::{Context, ID, Object, Result};
use ccrt_jobs::{NodeStateKind, Pagination, ServiceError, now};

use crate::filters::{OrderByInput, PageInput, to_pagination};
use crate::limits::{MANY_SERIES_COST, SCAN_COST};
use crate::metrics::check_not_all_failed;
use crate::node_metrics::{
    ClusterMetricSums, GraphQlNodeMetrics, NodeMetricsPage, NodeSeriesSelection, load_node_metrics, load_state_words,
};
use crate::node_states::{
    GraphQlNode, NodeCountByState, NodeCountHistory, NodeFilterInput, NodeStateResultList, find_nodes,
};
use crate::request_state::{GraphQlRequestState, request_state};
use crate::scalars::{GraphQlMetricScope, GraphQlTime, parse_id};

const DEFAULT_HISTORY_SECONDS: i64 = 86_400;

/// The schema's queries for nodes.
#[derive(Default)]
pub(crate) struct NodeQueries;

#[Object]
impl NodeQueries {
    /// The node with this id in the database, with its latest state.
    #[graphql(complexity = "SCAN_COST + child_complexity")]
    async fn node(&self, context: &Context<'_>, id: ID) -> Result<Option<GraphQlNode>> {
        let id = parse_id(&id)?;
        let nodes = find_nodes(context, None)?;
        Ok(nodes.into_iter().find(|node| node.id == id).map(GraphQlNode::from))
    }

    /// The nodes whose latest state passes all filters.
    #[graphql(complexity = "SCAN_COST + 1000 * child_complexity")]
    async fn nodes(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<NodeFilterInput>>,
        order: Option<OrderByInput>,
    ) -> Result<NodeStateResultList> {
        NodeStateResultList::sorted(find_nodes(context, filter)?, order)
    }

    /// The same list as `nodes`.
    #[graphql(complexity = "SCAN_COST + 1000 * child_complexity")]
    async fn nodes_with_meta(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<NodeFilterInput>>,
        order: Option<OrderByInput>,
    ) -> Result<NodeStateResultList> {
        NodeStateResultList::sorted(find_nodes(context, filter)?, order)
    }

    /// The number of nodes in each state of the scheduler and in each state of health, in one list.
    #[graphql(complexity = "SCAN_COST")]
    async fn node_states(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<NodeFilterInput>>,
    ) -> Result<Vec<NodeCountByState>> {
        let mut counts = BTreeMap::<&str, i64>::new();
        for node in find_nodes(context, filter)? {
            *counts.entry(node.state.scheduler.as_str()).or_default() += 1;
            *counts.entry(node.state.health.as_str()).or_default() += 1;
        }
        Ok(counts.into_iter().map(|(state, count)| NodeCountByState { state: state.into(), count }).collect())
    }

    /// The number of nodes in each state over time, from the filters' `timeStart` on or else for the last day.
    ///
    /// The type `node` gives the scheduler's states, and `health` those of the monitoring.
    #[graphql(complexity = "MANY_SERIES_COST")]
    async fn node_states_timed(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<NodeFilterInput>>,
        #[graphql(name = "type")] kind: String,
    ) -> Result<Vec<NodeCountHistory>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let kind = match kind.as_str() {
            "node" => NodeStateKind::Scheduler,
            "health" => NodeStateKind::Health,
            _ => return Err(ServiceError::invalid("type", "expected node or health").into()),
        };
        let latest_start = filter.iter().flatten().filter_map(|filter| filter.time_start).max();
        let since = latest_start.unwrap_or(now() - DEFAULT_HISTORY_SECONDS);

        let node_ids: Vec<i64> = find_nodes(context, filter)?.iter().map(|node| node.id).collect();
        let counts = service.database.count_node_states(principal, &node_ids, kind, since)?;
        let histories = counts.chunk_by(|a, b| a.state == b.state).map(|of_state| NodeCountHistory {
            state: of_state[0].state.clone(),
            counts: of_state.iter().map(|count| count.nodes).collect(),
            times: of_state.iter().map(|count| count.time).collect(),
        });
        Ok(histories.collect())
    }

    /// The series of the given nodes, or of all nodes of the cluster.
    #[graphql(complexity = "MANY_SERIES_COST + child_complexity")]
    #[expect(clippy::too_many_arguments, reason = "they are the schema's")]
    async fn node_metrics(
        &self,
        context: &Context<'_>,
        cluster: String,
        nodes: Option<Vec<String>>,
        scopes: Option<Vec<GraphQlMetricScope>>,
        metrics: Option<Vec<String>>,
        from: GraphQlTime,
        to: GraphQlTime,
    ) -> Result<Vec<GraphQlNodeMetrics>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let hosts = match nodes {
            Some(hosts) => hosts,
            None => service.hosts(principal, &cluster)?,
        };
        let selection = NodeSeriesSelection { metrics, scopes, times: from.0..to.0, resolution: None };
        load_node_metrics(context, &cluster, hosts, selection)
    }

    /// A page of a cluster's nodes with their series.
    ///
    /// `stateFilter` is `all`, a state of the scheduler, a state of health, or `notindb` for the nodes that were never
    /// reported. `nodeFilter` is a part of the nodes' names. An empty filter or `subCluster` passes every node.
    #[graphql(complexity = "MANY_SERIES_COST + child_complexity")]
    #[expect(clippy::too_many_arguments, reason = "they are the schema's")]
    async fn node_metrics_list(
        &self,
        context: &Context<'_>,
        cluster: String,
        sub_cluster: String,
        state_filter: String,
        node_filter: String,
        scopes: Option<Vec<GraphQlMetricScope>>,
        metrics: Option<Vec<String>>,
        from: GraphQlTime,
        to: GraphQlTime,
        page: Option<PageInput>,
        resolution: Option<i64>,
    ) -> Result<NodeMetricsPage> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let Pagination { offset, limit } = to_pagination(page)?;
        let states_by_host = load_state_words(context, &cluster)?;

        let mut hosts = service.hosts(principal, &cluster)?;
        hosts.retain(|host| host.contains(&node_filter));
        if !sub_cluster.is_empty() {
            let cluster = service.clusters.get(&cluster)?;
            hosts.retain(|host| cluster.is_host_in_sub_cluster(host, &sub_cluster));
        }
        if !matches!(state_filter.as_str(), "" | "all") {
            hosts.retain(|host| {
                let states = states_by_host.get(host).copied().unwrap_or_default();
                states.scheduler == state_filter || states.health == state_filter
            });
        }

        let total = hosts.len() as i64;
        let page_hosts = hosts.into_iter().skip(offset as usize).take(limit as usize).collect();
        let selection = NodeSeriesSelection { metrics, scopes, times: from.0..to.0, resolution };
        let items = load_node_metrics(context, &cluster, page_hosts, selection)?;
        Ok(NodeMetricsPage {
            count: Some(items.len()),
            items,
            offset: Some(offset),
            limit: Some(limit),
            total_nodes: Some(total),
            has_next_page: Some(offset.saturating_add(limit) < total),
        })
    }

    /// Each metric summed over all nodes of the cluster.
    #[graphql(complexity = "MANY_SERIES_COST + child_complexity")]
    async fn cluster_metrics(
        &self,
        context: &Context<'_>,
        cluster: String,
        metrics: Option<Vec<String>>,
        from: GraphQlTime,
        to: GraphQlTime,
    ) -> Result<ClusterMetricSums> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let hosts = service.hosts(principal, &cluster)?;
        let names = metrics.unwrap_or_default();
        // The empty list of scopes asks for one series for each whole node.
        let loaded = service.node_metrics(principal, (&cluster, &hosts), &names, &[], from.0..to.0)?;
        check_not_all_failed(&loaded)?;
        Ok(ClusterMetricSums::from(loaded))
    }
}
