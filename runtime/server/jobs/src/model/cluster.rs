//! A cluster, as `cluster.json` describes it.
#![expect(missing_docs, reason = "the fields are those of ClusterCockpit's schema")]

use std::collections::BTreeSet;
use std::path::Path;

use ccrt_config::{ConfigError, ConfigNode, ConfigWarnings, expand_host_list};
use serde::{Deserialize, Serialize};
use serde_path_to_error::Segment;

use crate::json::remove_absent;
use crate::{Aggregation, EnergyKind, MetricUnit, PeakRate, Scope, Statistic, check_name};

const MAX_TIMESTEP: i64 = 86_400;

/// For a cluster that names no footprint, as files from before that key do.
const USUAL_FOOTPRINT: [(&str, Statistic); 4] = [
    ("cpu_load", Statistic::Average),
    ("flops_any", Statistic::Average),
    ("mem_bw", Statistic::Average),
    ("mem_used", Statistic::Maximum),
];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cluster {
    pub name: String,
    pub metric_config: Vec<MetricConfig>,
    pub sub_clusters: Vec<SubCluster>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct MetricConfig {
    pub name: String,
    pub unit: MetricUnit,
    /// The scope at which it is measured.
    pub scope: Scope,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aggregation: Option<Aggregation>,
    pub timestep: i64,
    pub peak: f64,
    pub normal: f64,
    pub caution: f64,
    pub alert: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub footprint: Option<Statistic>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub energy: Option<EnergyKind>,
    pub lower_is_better: bool,
    /// Whether only staff may see it.
    pub restrict: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sub_clusters: Vec<MetricOverride>,
}

/// How a metric differs on one subcluster. What it leaves out is as on the cluster.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct MetricOverride {
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub normal: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caution: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alert: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub footprint: Option<Statistic>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub energy: Option<EnergyKind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lower_is_better: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restrict: Option<bool>,
    pub remove: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SubCluster {
    pub name: String,
    /// A host list. Empty or `*` stands for any host.
    pub nodes: String,
    pub processor_type: String,
    pub sockets_per_node: u32,
    pub cores_per_socket: u32,
    pub threads_per_core: u32,
    pub flop_rate_scalar: PeakRate,
    pub flop_rate_simd: PeakRate,
    pub memory_bandwidth: PeakRate,
    pub topology: NodeTopology,
    /// The cluster's metrics, as they are here.
    #[serde(skip_deserializing)]
    pub metric_config: Vec<MetricConfig>,
    /// Those that have a footprint.
    #[serde(skip_deserializing)]
    pub footprint: Vec<String>,
    /// Those that count towards the energy.
    #[serde(skip_deserializing)]
    pub energy_footprint: Vec<String>,
    /// Empty if it has any host.
    #[serde(skip)]
    pub hosts: BTreeSet<String>,
}

/// The hwthreads of each part of a node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct NodeTopology {
    pub node: Vec<u32>,
    pub socket: Vec<Vec<u32>>,
    pub memory_domain: Vec<Vec<u32>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub die: Vec<Vec<u32>>,
    pub core: Vec<Vec<u32>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub accelerators: Vec<Accelerator>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Accelerator {
    pub id: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub model: String,
}

impl Cluster {
    /// Reads a `cluster.json`. `path` is for errors.
    pub fn parse(path: &Path, text: &[u8]) -> Result<Self, ConfigError> {
        let root = Self::document(path, text)?;
        let mut value = serde_json::from_str(&root.to_json()).map_err(|error| root.problem(error))?;
        remove_absent(&mut value, usize::MAX);
        let mut cluster: Self = serde_path_to_error::deserialize(value).map_err(|error| {
            let step = |segment: &Segment| segment.to_string().trim_matches(['[', ']']).to_owned();
            root.descend(&error.path().iter().map(step).collect::<Vec<_>>()).problem(error.inner())
        })?;
        let place = |path: String| root.descend(&path.split('.').map(String::from).collect::<Vec<_>>());
        cluster.complete().map_err(|(path, reason)| place(path).problem(reason)).map(|()| cluster)
    }

    pub(crate) fn document(path: &Path, text: &[u8]) -> Result<ConfigNode, ConfigError> {
        ConfigNode::parse(path, &ccrt_config::read_text(path, text)?, &ConfigWarnings::default())
    }

    /// Checks it, and works out each subcluster's part. An error has a path and a reason.
    fn complete(&mut self) -> Result<(), (String, String)> {
        let fault = |path: String, reason: &str| Err((path, reason.to_owned()));
        check_name("name", &self.name).map_err(|error| ("name".into(), error.to_string().replacen("name: ", "", 1)))?;
        if self.sub_clusters.is_empty() {
            return fault("subClusters".into(), "a cluster needs at least one");
        }
        for (index, metric) in self.metric_config.iter().enumerate() {
            let is_repeated = self.metric_config[..index].iter().any(|earlier| earlier.name == metric.name);
            if !(1..=255).contains(&metric.name.len()) || is_repeated {
                return fault(format!("metricConfig.{index}.name"), "a metric needs a name of its own");
            } else if !(1..=MAX_TIMESTEP).contains(&metric.timestep) {
                return fault(format!("metricConfig.{index}.timestep"), "expected a timestep of 1 to 86400 seconds");
            }
        }
        let has_footprint = |metric: &MetricConfig| {
            metric.footprint.is_some() || metric.sub_clusters.iter().any(|change| change.footprint.is_some())
        };
        if !self.metric_config.iter().any(has_footprint) {
            for metric in &mut self.metric_config {
                metric.footprint =
                    USUAL_FOOTPRINT.into_iter().find(|usual| usual.0 == metric.name).map(|usual| usual.1);
            }
        }
        for (index, part) in self.sub_clusters.iter_mut().enumerate() {
            if part.name.is_empty() {
                return fault(format!("subClusters.{index}"), "a subcluster needs a \"name\"");
            } else if !["", "*"].contains(&part.nodes.trim()) {
                part.hosts =
                    expand_host_list(&part.nodes).map_err(|why| (format!("subClusters.{index}.nodes"), why))?;
            }
            part.metric_config = self.metric_config.iter().filter_map(|metric| metric.on(&part.name)).collect();
            let names = |is_chosen: fn(&&MetricConfig) -> bool| {
                part.metric_config.iter().filter(is_chosen).map(|metric| metric.name.clone()).collect()
            };
            part.footprint = names(|metric| metric.footprint.is_some());
            part.energy_footprint = names(|metric| metric.energy.is_some());
        }
        Ok(())
    }

    pub fn sub_cluster(&self, name: &str) -> Option<&SubCluster> {
        self.sub_clusters.iter().find(|part| part.name == name)
    }

    /// Whether [`sub_cluster_of`](Self::sub_cluster_of) the host has this name.
    pub fn is_in(&self, host: &str, sub_cluster: &str) -> bool {
        self.sub_cluster_of(host).is_some_and(|part| part.name == sub_cluster)
    }

    /// The smallest subcluster that lists the host, or else one that has any host.
    pub fn sub_cluster_of(&self, host: &str) -> Option<&SubCluster> {
        let listing = self.sub_clusters.iter().filter(|part| part.hosts.contains(host));
        listing.min_by_key(|part| part.hosts.len()).or(self.sub_clusters.iter().find(|part| part.hosts.is_empty()))
    }
}

impl SubCluster {
    pub fn metric(&self, name: &str) -> Option<&MetricConfig> {
        self.metric_config.iter().find(|metric| metric.name == name)
    }
}

impl MetricConfig {
    fn on(&self, sub_cluster: &str) -> Option<Self> {
        let unchanged = MetricOverride::default();
        let change = self.sub_clusters.iter().find(|change| change.name == sub_cluster).unwrap_or(&unchanged);
        (!change.remove).then(|| Self {
            peak: change.peak.unwrap_or(self.peak),
            normal: change.normal.unwrap_or(self.normal),
            caution: change.caution.unwrap_or(self.caution),
            alert: change.alert.unwrap_or(self.alert),
            footprint: change.footprint.or(self.footprint),
            energy: change.energy.or(self.energy),
            lower_is_better: change.lower_is_better.unwrap_or(self.lower_is_better),
            restrict: change.restrict.unwrap_or(self.restrict),
            sub_clusters: Vec::new(),
            ..self.clone()
        })
    }

    /// The key of its footprint in a job, such as `flops_any_avg`.
    pub fn footprint_key(&self) -> Option<String> {
        self.footprint.map(|statistic| format!("{}_{statistic}", self.name))
    }
}
