//! The queries and types for clusters, their hardware and their metrics.
//!
//! A subcluster is a group of a cluster's nodes with equal hardware. A job's footprint is a summary with one statistic
//! for each of a few chosen metrics, such as `flops_any_avg`.
//!
//! A field that is always `Some` is an `Option` because the schema follows cc-backend (ClusterCockpit's web server), in
//! which the field may be null.

use std::collections::BTreeMap;

use async_graphql::{ComplexObject, Context, Object, Result, SimpleObject};
use ccrt_jobs::{
    Accelerator, Cluster, JobFilter, MetricConfig, MetricOverride, MetricUnit, NodeTopology, PeakRate, SubCluster,
    TextField,
};

use crate::limits::SCAN_COST;
use crate::request_state::{GraphQlRequestState, request_state};
use crate::scalars::GraphQlMetricScope;

/// The schema's queries for clusters.
#[derive(Default)]
pub(crate) struct ClusterQueries;

#[Object]
impl ClusterQueries {
    /// All clusters, sorted by name.
    #[graphql(complexity = "100 + child_complexity")]
    async fn clusters(&self, context: &Context<'_>) -> Result<Vec<GraphQlCluster>> {
        let GraphQlRequestState { service, .. } = request_state(context)?;
        Ok(service.clusters.0.iter().map(GraphQlCluster::from).collect())
    }

    /// The metrics whose values the caller may see, each with the subclusters that have it.
    async fn global_metrics(&self, context: &Context<'_>) -> Result<Vec<GlobalMetricListItem>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let mut items_by_name = BTreeMap::new();
        for cluster in &service.clusters.0 {
            for sub_cluster in &cluster.sub_clusters {
                for metric in sub_cluster.metric_config.iter().filter(|metric| metric.is_visible_to(principal)) {
                    let item = items_by_name.entry(&metric.name).or_insert_with(|| GlobalMetricListItem::new(metric));
                    item.add_sub_cluster(&cluster.name, &sub_cluster.name, metric);
                }
            }
        }
        Ok(items_by_name.into_values().collect())
    }
}

/// A cluster that the server monitors, with its groups of equal nodes.
#[derive(SimpleObject)]
#[graphql(name = "Cluster", complex)]
struct GraphQlCluster {
    name: String,
    sub_clusters: Vec<GraphQlSubCluster>,
}

impl From<&Cluster> for GraphQlCluster {
    fn from(cluster: &Cluster) -> Self {
        let sub_clusters = cluster.sub_clusters.iter().map(|sub_cluster| GraphQlSubCluster::new(cluster, sub_cluster));
        Self { name: cluster.name.clone(), sub_clusters: sub_clusters.collect() }
    }
}

#[ComplexObject]
impl GraphQlCluster {
    /// The partitions of the jobs that the caller sees.
    #[graphql(complexity = "SCAN_COST")]
    async fn partitions(&self, context: &Context<'_>) -> Result<Vec<String>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let filter = JobFilter::default().and_equals(TextField::Cluster, &self.name);
        Ok(service.database.partitions(principal, &filter)?)
    }
}

/// A group of nodes with equal hardware.
#[derive(SimpleObject)]
#[graphql(name = "SubCluster")]
struct GraphQlSubCluster {
    name: String,
    /// The nodes as a host list, such as `n[001-100]`.
    nodes: String,
    /// The number of listed nodes, which is 0 if the subcluster accepts any host.
    number_of_nodes: usize,
    processor_type: String,
    sockets_per_node: u32,
    cores_per_socket: u32,
    threads_per_core: u32,
    flop_rate_scalar: GraphQlPeakRate,
    flop_rate_simd: GraphQlPeakRate,
    memory_bandwidth: GraphQlPeakRate,
    topology: GraphQlTopology,
    /// The cluster's metrics as they are on this subcluster.
    metric_config: Vec<GraphQlMetricConfig>,
    /// The names of the metrics in a job's footprint.
    footprint: Vec<String>,
}

impl GraphQlSubCluster {
    fn new(cluster: &Cluster, sub_cluster: &SubCluster) -> Self {
        let metrics = sub_cluster.metric_config.iter().map(|metric| GraphQlMetricConfig::new(cluster, metric));
        Self {
            name: sub_cluster.name.clone(),
            nodes: sub_cluster.nodes.clone(),
            number_of_nodes: sub_cluster.hosts.len(),
            processor_type: sub_cluster.processor_type.clone(),
            sockets_per_node: sub_cluster.sockets_per_node,
            cores_per_socket: sub_cluster.cores_per_socket,
            threads_per_core: sub_cluster.threads_per_core,
            flop_rate_scalar: GraphQlPeakRate::from(&sub_cluster.flop_rate_scalar),
            flop_rate_simd: GraphQlPeakRate::from(&sub_cluster.flop_rate_simd),
            memory_bandwidth: GraphQlPeakRate::from(&sub_cluster.memory_bandwidth),
            topology: GraphQlTopology::from(sub_cluster.topology.clone()),
            metric_config: metrics.collect(),
            footprint: sub_cluster.footprint.clone(),
        }
    }
}

/// The highest rate of operations or bytes that a node can reach.
#[derive(SimpleObject)]
#[graphql(name = "MetricValue")]
struct GraphQlPeakRate {
    /// This field is always null. It exists because cc-backend's schema has it.
    name: Option<String>,
    unit: GraphQlUnit,
    value: f64,
}

impl From<&PeakRate> for GraphQlPeakRate {
    fn from(rate: &PeakRate) -> Self {
        Self { name: None, unit: GraphQlUnit::from(&rate.unit), value: rate.value }
    }
}

/// The unit of a metric's values, such as `GB/s` with the prefix `G` and the base `B/s`.
#[derive(SimpleObject, Clone)]
#[graphql(name = "Unit")]
pub(crate) struct GraphQlUnit {
    base: String,
    prefix: Option<String>,
}

impl From<&MetricUnit> for GraphQlUnit {
    fn from(unit: &MetricUnit) -> Self {
        Self { base: unit.base.clone(), prefix: Some(unit.prefix.clone()) }
    }
}

/// The ids of the hardware threads in each part of a node, and the node's accelerators.
#[derive(SimpleObject)]
#[graphql(name = "Topology")]
struct GraphQlTopology {
    node: Option<Vec<u32>>,
    socket: Option<Vec<Vec<u32>>>,
    memory_domain: Option<Vec<Vec<u32>>>,
    die: Option<Vec<Vec<u32>>>,
    core: Option<Vec<Vec<u32>>>,
    accelerators: Option<Vec<GraphQlAccelerator>>,
}

impl From<NodeTopology> for GraphQlTopology {
    fn from(topology: NodeTopology) -> Self {
        Self {
            node: Some(topology.node),
            socket: Some(topology.socket),
            memory_domain: Some(topology.memory_domain),
            die: Some(topology.die),
            core: Some(topology.core),
            accelerators: Some(topology.accelerators.into_iter().map(GraphQlAccelerator::from).collect()),
        }
    }
}

/// One accelerator of a node, such as a GPU.
#[derive(SimpleObject)]
#[graphql(name = "Accelerator")]
struct GraphQlAccelerator {
    id: String,
    #[graphql(name = "type")]
    kind: String,
    model: String,
}

impl From<Accelerator> for GraphQlAccelerator {
    fn from(accelerator: Accelerator) -> Self {
        Self { id: accelerator.id, kind: accelerator.kind, model: accelerator.model }
    }
}

/// The definition of a metric on one subcluster, with the thresholds by which its values are judged.
#[derive(SimpleObject)]
#[graphql(name = "MetricConfig")]
struct GraphQlMetricConfig {
    name: String,
    unit: GraphQlUnit,
    /// The part of a node for which the metric is measured.
    scope: GraphQlMetricScope,
    /// The way in which the values of a node's parts combine: `sum`, `avg`, or empty.
    aggregation: String,
    /// The seconds between two samples.
    timestep: i64,
    /// The highest value that a node can reach.
    peak: f64,
    /// The value that is expected of a well-behaved job.
    normal: Option<f64>,
    /// The threshold beyond which a job's value is marked as suspicious.
    caution: f64,
    /// The threshold beyond which a job's value is marked as bad.
    alert: f64,
    lower_is_better: Option<bool>,
    /// The metric's overrides for all subclusters of the cluster.
    sub_clusters: Vec<GraphQlMetricOverride>,
}

impl GraphQlMetricConfig {
    /// Converts a subcluster's `metric`. Only the cluster's own entry for that metric lists the overrides.
    fn new(cluster: &Cluster, metric: &MetricConfig) -> Self {
        let overrides = match cluster.metric_config.iter().find(|entry| entry.name == metric.name) {
            Some(entry) => entry.sub_clusters.iter().map(GraphQlMetricOverride::from).collect(),
            None => Vec::new(),
        };
        Self {
            name: metric.name.clone(),
            unit: GraphQlUnit::from(&metric.unit),
            scope: GraphQlMetricScope(metric.scope),
            aggregation: metric.aggregation.map(|aggregation| aggregation.to_string()).unwrap_or_default(),
            timestep: metric.timestep,
            peak: metric.peak,
            normal: Some(metric.normal),
            caution: metric.caution,
            alert: metric.alert,
            lower_is_better: Some(metric.lower_is_better),
            sub_clusters: overrides,
        }
    }
}

/// The settings of a metric that one subcluster overrides. A threshold that is null keeps the cluster's value.
#[derive(SimpleObject)]
#[graphql(name = "SubClusterConfig")]
struct GraphQlMetricOverride {
    /// The name of the subcluster.
    name: String,
    peak: Option<f64>,
    normal: Option<f64>,
    caution: Option<f64>,
    alert: Option<f64>,
    /// True if the subcluster doesn't have the metric.
    remove: Option<bool>,
}

impl From<&MetricOverride> for GraphQlMetricOverride {
    fn from(overrides: &MetricOverride) -> Self {
        Self {
            name: overrides.name.clone(),
            peak: overrides.peak,
            normal: overrides.normal,
            caution: overrides.caution,
            alert: overrides.alert,
            remove: Some(overrides.remove),
        }
    }
}

/// A metric, with the clusters and subclusters that have it. Its unit and scope are those of the first such subcluster.
#[derive(SimpleObject)]
struct GlobalMetricListItem {
    name: String,
    unit: GraphQlUnit,
    scope: GraphQlMetricScope,
    /// The statistic that a job's footprint has of the metric, or null if no subcluster chooses one.
    footprint: Option<String>,
    availability: Vec<MetricAvailability>,
}

impl GlobalMetricListItem {
    fn new(metric: &MetricConfig) -> Self {
        Self {
            name: metric.name.clone(),
            unit: GraphQlUnit::from(&metric.unit),
            scope: GraphQlMetricScope(metric.scope),
            footprint: None,
            availability: Vec::new(),
        }
    }

    /// Records that a subcluster has the metric. The subclusters of one cluster must be added in a row.
    fn add_sub_cluster(&mut self, cluster: &str, sub_cluster: &str, metric: &MetricConfig) {
        if self.footprint.is_none() {
            self.footprint = metric.footprint.map(|statistic| statistic.to_string());
        }
        if let Some(last) = self.availability.last_mut()
            && last.cluster == cluster
        {
            last.sub_clusters.push(sub_cluster.into());
            return;
        }
        self.availability.push(MetricAvailability { cluster: cluster.into(), sub_clusters: vec![sub_cluster.into()] });
    }
}

/// The subclusters of one cluster that have a metric.
#[derive(SimpleObject)]
#[graphql(name = "ClusterSupport")]
struct MetricAvailability {
    cluster: String,
    sub_clusters: Vec<String>,
}
