//! Clusters, their hardware and their metrics.

use std::collections::BTreeMap;

use async_graphql::{ComplexObject, Context, Object, Result, SimpleObject};
use ccrt_jobs::{self as jobs, JobFilter, TextField};

use crate::limits::SCAN;
use crate::scalars::MetricScope;
use crate::{Asker, all, asker};

#[derive(Default)]
pub(crate) struct Queries;

#[Object(name = "ClusterQueries")]
impl Queries {
    #[graphql(complexity = "100 + child_complexity")]
    async fn clusters(&self, context: &Context<'_>) -> Result<Vec<Cluster>> {
        let cluster = |own: &jobs::Cluster| Cluster {
            name: own.name.clone(),
            sub_clusters: all(own.sub_clusters.iter().map(|part| (own, part))),
        };
        Ok(asker(context)?.service.clusters.0.iter().map(cluster).collect())
    }

    /// The metrics whose values the caller may see, and where each exists.
    async fn global_metrics(&self, context: &Context<'_>) -> Result<Vec<GlobalMetricListItem>> {
        let Asker { service, viewer, .. } = asker(context)?;
        let mut items = BTreeMap::new();
        for (cluster, part) in
            service.clusters.0.iter().flat_map(|cluster| cluster.sub_clusters.iter().map(move |part| (cluster, part)))
        {
            for metric in part.metric_config.iter().filter(|metric| metric.is_visible_to(viewer)) {
                let item = items.entry(&metric.name).or_insert_with(|| GlobalMetricListItem {
                    name: metric.name.clone(),
                    unit: (&metric.unit).into(),
                    scope: MetricScope(metric.scope),
                    footprint: None,
                    availability: Vec::new(),
                });
                item.footprint = item.footprint.take().or(metric.footprint.map(|statistic| statistic.to_string()));
                match item.availability.last_mut().filter(|last| last.cluster == cluster.name) {
                    Some(last) => last.sub_clusters.push(part.name.clone()),
                    None => item
                        .availability
                        .push(ClusterSupport { cluster: cluster.name.clone(), sub_clusters: vec![part.name.clone()] }),
                }
            }
        }
        Ok(items.into_values().collect())
    }
}

#[derive(SimpleObject)]
#[graphql(complex)]
struct Cluster {
    name: String,
    sub_clusters: Vec<SubCluster>,
}

#[ComplexObject]
impl Cluster {
    /// Those that the caller's jobs have used.
    #[graphql(complexity = "SCAN")]
    async fn partitions(&self, context: &Context<'_>) -> Result<Vec<String>> {
        let Asker { service, viewer, .. } = asker(context)?;
        Ok(service.database.partitions(viewer, &JobFilter::default().with(TextField::Cluster, &self.name))?)
    }
}

#[derive(SimpleObject)]
struct SubCluster {
    name: String,
    nodes: String,
    number_of_nodes: usize,
    processor_type: String,
    sockets_per_node: u32,
    cores_per_socket: u32,
    threads_per_core: u32,
    flop_rate_scalar: MetricValue,
    flop_rate_simd: MetricValue,
    memory_bandwidth: MetricValue,
    topology: Topology,
    metric_config: Vec<MetricConfig>,
    footprint: Vec<String>,
}

impl From<(&jobs::Cluster, &jobs::SubCluster)> for SubCluster {
    fn from((cluster, part): (&jobs::Cluster, &jobs::SubCluster)) -> Self {
        let rate = |rate: &jobs::PeakRate| MetricValue { name: None, unit: (&rate.unit).into(), value: rate.value };
        let metric = |metric: &jobs::MetricConfig| {
            let general = cluster.metric_config.iter().filter(|general| general.name == metric.name);
            MetricConfig::new(metric, all(general.flat_map(|general| &general.sub_clusters)))
        };
        Self {
            name: part.name.clone(),
            nodes: part.nodes.clone(),
            number_of_nodes: part.hosts.len(),
            processor_type: part.processor_type.clone(),
            sockets_per_node: part.sockets_per_node,
            cores_per_socket: part.cores_per_socket,
            threads_per_core: part.threads_per_core,
            flop_rate_scalar: rate(&part.flop_rate_scalar),
            flop_rate_simd: rate(&part.flop_rate_simd),
            memory_bandwidth: rate(&part.memory_bandwidth),
            topology: part.topology.clone().into(),
            metric_config: part.metric_config.iter().map(metric).collect(),
            footprint: part.footprint.clone(),
        }
    }
}

#[derive(SimpleObject)]
struct MetricValue {
    name: Option<String>,
    unit: Unit,
    value: f64,
}

#[derive(SimpleObject, Clone)]
pub(crate) struct Unit {
    base: String,
    prefix: Option<String>,
}

impl From<&jobs::MetricUnit> for Unit {
    fn from(unit: &jobs::MetricUnit) -> Self {
        Self { base: unit.base.clone(), prefix: Some(unit.prefix.clone()) }
    }
}

#[derive(SimpleObject)]
struct Topology {
    node: Option<Vec<u32>>,
    socket: Option<Vec<Vec<u32>>>,
    memory_domain: Option<Vec<Vec<u32>>>,
    die: Option<Vec<Vec<u32>>>,
    core: Option<Vec<Vec<u32>>>,
    accelerators: Option<Vec<Accelerator>>,
}

impl From<jobs::NodeTopology> for Topology {
    fn from(jobs::NodeTopology { node, socket, memory_domain, die, core, accelerators }: jobs::NodeTopology) -> Self {
        let accelerators =
            accelerators.into_iter().map(|jobs::Accelerator { id, kind, model }| Accelerator { id, kind, model });
        let [socket, memory_domain, die, core] = [socket, memory_domain, die, core].map(Some);
        Self { node: Some(node), socket, memory_domain, die, core, accelerators: Some(accelerators.collect()) }
    }
}

#[derive(SimpleObject)]
struct Accelerator {
    id: String,
    #[graphql(name = "type")]
    kind: String,
    model: String,
}

#[derive(SimpleObject)]
struct MetricConfig {
    name: String,
    unit: Unit,
    scope: MetricScope,
    aggregation: String,
    timestep: i64,
    peak: f64,
    normal: Option<f64>,
    caution: f64,
    alert: f64,
    lower_is_better: Option<bool>,
    sub_clusters: Vec<SubClusterConfig>,
}

impl MetricConfig {
    fn new(metric: &jobs::MetricConfig, sub_clusters: Vec<SubClusterConfig>) -> Self {
        Self {
            name: metric.name.clone(),
            unit: (&metric.unit).into(),
            scope: MetricScope(metric.scope),
            aggregation: metric.aggregation.map(|how| how.to_string()).unwrap_or_default(),
            timestep: metric.timestep,
            peak: metric.peak,
            normal: Some(metric.normal),
            caution: metric.caution,
            alert: metric.alert,
            lower_is_better: Some(metric.lower_is_better),
            sub_clusters,
        }
    }
}

#[derive(SimpleObject)]
struct SubClusterConfig {
    name: String,
    peak: Option<f64>,
    normal: Option<f64>,
    caution: Option<f64>,
    alert: Option<f64>,
    remove: Option<bool>,
}

impl From<&jobs::MetricOverride> for SubClusterConfig {
    fn from(
        &jobs::MetricOverride { ref name, peak, normal, caution, alert, remove, .. }: &jobs::MetricOverride,
    ) -> Self {
        Self { name: name.clone(), peak, normal, caution, alert, remove: Some(remove) }
    }
}

#[derive(SimpleObject)]
struct GlobalMetricListItem {
    name: String,
    unit: Unit,
    scope: MetricScope,
    footprint: Option<String>,
    availability: Vec<ClusterSupport>,
}

#[derive(SimpleObject)]
struct ClusterSupport {
    cluster: String,
    sub_clusters: Vec<String>,
}
