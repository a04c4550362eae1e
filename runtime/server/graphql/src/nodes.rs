//! Nodes: their states and their metrics. Only staff see them.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use async_graphql::{Context, ID, InputObject, Object, Result, SimpleObject};
use ccrt_jobs::{self as jobs, Pagination, ServiceError, now};

use crate::clusters::Unit;
use crate::filters::{OrderByInput, PageRequest, SortDirectionEnum, StringInput, page_of};
use crate::limits::{SCAN, SURVEY};
use crate::metrics::{JobMetricWithName, scopes_of};
use crate::scalars::{Any, Floats, MetricScope, MonitoringState, SchedulerState, Time};
use crate::{Asker, all, asker, parse_id};

#[derive(InputObject)]
struct NodeFilter {
    hostname: Option<StringInput>,
    cluster: Option<StringInput>,
    sub_cluster: Option<StringInput>,
    scheduler_state: Option<SchedulerState>,
    health_state: Option<MonitoringState>,
    /// The earliest report that counts, in seconds since 1970
    time_start: Option<i64>,
}

impl NodeFilter {
    fn narrow(self, nodes: &mut Vec<jobs::NodeRecord>) {
        type Field = fn(&jobs::NodeRecord) -> &str;
        let texts: [(_, Field); 3] = [
            (self.hostname, |node| &node.hostname),
            (self.cluster, |node| &node.cluster),
            (self.sub_cluster, |node| &node.sub_cluster),
        ];
        for (input, field) in texts {
            for pattern in input.into_iter().flat_map(StringInput::matches) {
                nodes.retain(|node| pattern.matches(field(node)));
            }
        }
        nodes.retain(|jobs::NodeRecord { state, .. }| {
            self.scheduler_state.as_ref().is_none_or(|wanted| wanted.0 == state.scheduler)
                && self.health_state.as_ref().is_none_or(|wanted| wanted.0 == state.health)
                && self.time_start.is_none_or(|start| start <= state.time)
        });
    }
}

fn find(context: &Context<'_>, filters: Option<Vec<NodeFilter>>) -> Result<Vec<jobs::NodeRecord>> {
    let Asker { service, viewer, .. } = asker(context)?;
    let mut nodes = service.database.nodes(viewer, None)?;
    for filter in filters.into_iter().flatten() {
        filter.narrow(&mut nodes);
    }
    Ok(nodes)
}

fn list(mut nodes: Vec<jobs::NodeRecord>, order: Option<OrderByInput>) -> Result<NodeStateResultList> {
    let number: fn(&jobs::NodeStateRecord) -> i64 = match order.as_ref().map_or("hostname", |order| &order.field) {
        "hostname" | "startTime" => |_| 0,
        "jobsRunning" => |state| state.jobs_running,
        "cpusAllocated" => |state| state.cpus_allocated,
        "memoryAllocated" => |state| state.memory_allocated,
        "gpusAllocated" => |state| state.gpus_allocated,
        _ => {
            return Err(
                ServiceError::invalid("order.field", "expected hostname, or a number such as jobsRunning").into()
            );
        }
    };
    nodes.sort_by(|a, b| (number(&a.state), &a.hostname).cmp(&(number(&b.state), &b.hostname)));
    if order.is_some_and(|order| order.order == SortDirectionEnum::Desc) {
        nodes.reverse();
    }
    Ok(NodeStateResultList { count: Some(nodes.len()), items: all(nodes) })
}

/// Which series are asked for.
struct Wanted {
    names: Option<Vec<String>>,
    scopes: Option<Vec<MetricScope>>,
    times: Range<i64>,
    resolution: Option<i64>,
}

fn metrics_of(context: &Context<'_>, cluster: &str, hosts: Vec<String>, wanted: Wanted) -> Result<Vec<NodeMetrics>> {
    let Asker { service, viewer, .. } = asker(context)?;
    let found = service.node_metrics(
        viewer,
        (cluster, &hosts),
        &wanted.names.unwrap_or_default(),
        &scopes_of(wanted.scopes),
        wanted.times,
    )?;
    let mut by_host = HashMap::<String, Vec<_>>::new();
    for (name, scope, mut metric) in crate::metrics::unless_all_failed(found)?.into_list() {
        for series in std::mem::take(&mut metric.series).chunk_by(|a, b| a.hostname == b.hostname) {
            let own = jobs::JobMetric { series: series.into(), ..metric.clone() };
            by_host
                .entry(series[0].hostname.clone())
                .or_default()
                .push(JobMetricWithName::new((name.clone(), scope, own), wanted.resolution));
        }
    }
    let states: HashMap<_, _> =
        service.database.nodes(viewer, Some(cluster))?.into_iter().map(|node| (node.hostname, node.state)).collect();
    let cluster = service.clusters.get(cluster)?;
    let of_host = |host: String| NodeMetrics {
        node_state: states.get(&host).map_or("notindb", |state| state.scheduler.as_str()).into(),
        metric_health: states.get(&host).map_or("notindb", |state| state.health.as_str()).into(),
        sub_cluster: cluster.sub_cluster_of(&host).map(|part| part.name.clone()).unwrap_or_default(),
        metrics: by_host.remove(&host).unwrap_or_default(),
        host,
    };
    Ok(hosts.into_iter().map(of_host).collect())
}

#[derive(Default)]
pub(crate) struct Queries;

#[Object(name = "NodeQueries")]
impl Queries {
    #[graphql(complexity = "SCAN + child_complexity")]
    async fn node(&self, context: &Context<'_>, id: ID) -> Result<Option<Node>> {
        let id = parse_id(&id)?;
        Ok(find(context, None)?.into_iter().find(|node| node.id == id).map(Node::from))
    }

    #[graphql(complexity = "SCAN + 1000 * child_complexity")]
    async fn nodes(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<NodeFilter>>,
        order: Option<OrderByInput>,
    ) -> Result<NodeStateResultList> {
        list(find(context, filter)?, order)
    }

    /// The same as `nodes`.
    #[graphql(complexity = "SCAN + 1000 * child_complexity")]
    async fn nodes_with_meta(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<NodeFilter>>,
        order: Option<OrderByInput>,
    ) -> Result<NodeStateResultList> {
        list(find(context, filter)?, order)
    }

    /// How many nodes have each of the scheduler's states, and each health.
    #[graphql(complexity = "SCAN")]
    async fn node_states(&self, context: &Context<'_>, filter: Option<Vec<NodeFilter>>) -> Result<Vec<NodeStates>> {
        let mut counts = BTreeMap::<_, i64>::new();
        for jobs::NodeRecord { state, .. } in find(context, filter)? {
            for state in [state.scheduler.as_str(), state.health.as_str()] {
                *counts.entry(state).or_default() += 1;
            }
        }
        Ok(counts.into_iter().map(|(state, count)| NodeStates { state: state.into(), count }).collect())
    }

    /// The same over time, for the type `node` or `health`. By default for the last day.
    #[graphql(complexity = "SURVEY")]
    async fn node_states_timed(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<NodeFilter>>,
        #[graphql(name = "type")] kind: String,
    ) -> Result<Vec<NodeStatesTimed>> {
        if !["node", "health"].contains(&&*kind) {
            return Err(ServiceError::invalid("type", "expected node or health").into());
        }
        let Asker { service, viewer, .. } = asker(context)?;
        let start = filter.iter().flatten().filter_map(|filter| filter.time_start).max().unwrap_or(now() - 86_400);
        let ids: Vec<_> = find(context, filter)?.iter().map(|node| node.id).collect();
        let counts = service.database.count_node_states(
            viewer,
            &ids,
            if kind == "health" { jobs::NodeStateKind::Health } else { jobs::NodeStateKind::Scheduler },
            start,
        )?;
        let of_state = |counts: &[jobs::StateCount]| NodeStatesTimed {
            state: counts[0].state.clone(),
            counts: counts.iter().map(|count| count.nodes).collect(),
            times: counts.iter().map(|count| count.time).collect(),
        };
        Ok(counts.chunk_by(|a, b| a.state == b.state).map(of_state).collect())
    }

    #[graphql(complexity = "SURVEY + child_complexity")]
    #[expect(clippy::too_many_arguments, reason = "they are the schema's")]
    async fn node_metrics(
        &self,
        context: &Context<'_>,
        cluster: String,
        nodes: Option<Vec<String>>,
        scopes: Option<Vec<MetricScope>>,
        metrics: Option<Vec<String>>,
        from: Time,
        to: Time,
    ) -> Result<Vec<NodeMetrics>> {
        let Asker { service, viewer, .. } = asker(context)?;
        let hosts = nodes.map_or_else(|| service.hosts(viewer, &cluster), Ok)?;
        metrics_of(context, &cluster, hosts, Wanted { names: metrics, scopes, times: from.0..to.0, resolution: None })
    }

    /// A page of nodes. `stateFilter` is `all`, a state, a health or `notindb`, and `nodeFilter` a part of their names.
    #[graphql(complexity = "SURVEY + child_complexity")]
    #[expect(clippy::too_many_arguments, reason = "they are the schema's")]
    async fn node_metrics_list(
        &self,
        context: &Context<'_>,
        cluster: String,
        sub_cluster: String,
        state_filter: String,
        node_filter: String,
        scopes: Option<Vec<MetricScope>>,
        metrics: Option<Vec<String>>,
        from: Time,
        to: Time,
        page: Option<PageRequest>,
        resolution: Option<i64>,
    ) -> Result<NodesResultList> {
        let Asker { service, viewer, .. } = asker(context)?;
        let Pagination { offset, limit } = page_of(page)?;
        let states = service.database.nodes(viewer, Some(&cluster))?.into_iter();
        let states: HashMap<_, _> =
            states.map(|node| (node.hostname, [node.state.scheduler.as_str(), node.state.health.as_str()])).collect();
        let mut hosts = service.hosts(viewer, &cluster)?;
        let parts = service.clusters.get(&cluster)?;
        hosts.retain(|host| {
            host.contains(&node_filter)
                && (sub_cluster.is_empty() || parts.is_in(host, &sub_cluster))
                && (["", "all"].contains(&&*state_filter)
                    || states.get(host).unwrap_or(&["notindb"; 2]).contains(&&*state_filter))
        });
        let total = hosts.len() as i64;
        let hosts = hosts.into_iter().skip(offset as usize).take(limit as usize).collect();
        let items =
            metrics_of(context, &cluster, hosts, Wanted { names: metrics, scopes, times: from.0..to.0, resolution })?;
        let has_next_page = Some(offset.saturating_add(limit) < total);
        Ok(NodesResultList {
            count: Some(items.len()),
            items,
            offset: Some(offset),
            limit: Some(limit),
            total_nodes: Some(total),
            has_next_page,
        })
    }

    /// Each metric, summed over the nodes.
    #[graphql(complexity = "SURVEY + child_complexity")]
    async fn cluster_metrics(
        &self,
        context: &Context<'_>,
        cluster: String,
        metrics: Option<Vec<String>>,
        from: Time,
        to: Time,
    ) -> Result<ClusterMetrics> {
        let Asker { service, viewer, .. } = asker(context)?;
        let hosts = service.hosts(viewer, &cluster)?;
        let found =
            service.node_metrics(viewer, (&cluster, &hosts), &metrics.unwrap_or_default(), &[], from.0..to.0)?;
        let found: Vec<_> = crate::metrics::unless_all_failed(found)?.into_list().collect();
        let node_count = found.iter().map(|(.., metric)| metric.series.len()).max().unwrap_or(0);
        let sum = |(name, _, metric): (_, _, jobs::JobMetric)| {
            let sums =
                (0..metric.length()).map(|step| metric.across(step).reduce(|a, b| a + b).map_or(f64::NAN, jobs::round));
            ClusterMetricWithName {
                name,
                unit: Some((&metric.unit).into()),
                timestep: metric.timestep,
                data: Floats(sums.collect()),
            }
        };
        Ok(ClusterMetrics { node_count, metrics: found.into_iter().map(sum).collect() })
    }
}

#[derive(SimpleObject)]
struct Node {
    id: ID,
    hostname: String,
    cluster: String,
    sub_cluster: String,
    jobs_running: i64,
    cpus_allocated: Option<i64>,
    memory_allocated: Option<i64>,
    gpus_allocated: Option<i64>,
    scheduler_state: SchedulerState,
    health_state: MonitoringState,
    meta_data: Option<Any>,
    health_data: Option<Any>,
}

impl From<jobs::NodeRecord> for Node {
    fn from(jobs::NodeRecord { id, cluster, hostname, sub_cluster, meta_data, state }: jobs::NodeRecord) -> Self {
        Self {
            id: id.into(),
            hostname,
            cluster,
            sub_cluster,
            jobs_running: state.jobs_running,
            cpus_allocated: Some(state.cpus_allocated),
            memory_allocated: Some(state.memory_allocated),
            gpus_allocated: Some(state.gpus_allocated),
            scheduler_state: SchedulerState(state.scheduler),
            health_state: MonitoringState(state.health),
            meta_data: Some(Any(meta_data)),
            health_data: serde_json::from_str(&state.health_metrics).ok(),
        }
    }
}

#[derive(SimpleObject)]
struct NodeStateResultList {
    items: Vec<Node>,
    count: Option<usize>,
}

#[derive(SimpleObject)]
struct NodeStates {
    state: String,
    count: i64,
}

#[derive(SimpleObject)]
struct NodeStatesTimed {
    state: String,
    counts: Vec<i64>,
    times: Vec<i64>,
}

#[derive(SimpleObject)]
struct NodeMetrics {
    host: String,
    node_state: String,
    metric_health: String,
    sub_cluster: String,
    metrics: Vec<JobMetricWithName>,
}

#[derive(SimpleObject)]
struct NodesResultList {
    items: Vec<NodeMetrics>,
    offset: Option<i64>,
    limit: Option<i64>,
    count: Option<usize>,
    total_nodes: Option<i64>,
    has_next_page: Option<bool>,
}

#[derive(SimpleObject)]
struct ClusterMetrics {
    node_count: usize,
    metrics: Vec<ClusterMetricWithName>,
}

#[derive(SimpleObject)]
struct ClusterMetricWithName {
    name: String,
    unit: Option<Unit>,
    timestep: i64,
    data: Floats,
}
