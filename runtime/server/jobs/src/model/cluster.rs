//! A cluster with its metrics and its hardware, as `cluster.json` describes it.
//!
//! The comments on these fields are also the descriptions in that file's JSON Schema.
//!
//! A job's *footprint* is one statistic for each of a few metrics, by which jobs are sorted and filtered. A *part* of a
//! node is a hardware thread, core, memory domain, socket or accelerator.

use std::collections::BTreeSet;

use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::keywords::{EnergyKind, FootprintStatistic, MetricScope, ScopeAggregation};
use super::unit::{MetricUnit, PeakRate};

/// A cluster as written in its `cluster.json`: the metrics that its nodes send, and its groups of equal nodes.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cluster {
    /// The cluster's name in jobs and samples. It must also be the name of its folder in the archive.
    pub name: String,
    /// The metrics that are stored, shown and archived for the cluster.
    pub metric_config: Vec<MetricConfig>,
    /// The groups of nodes with equal hardware. A cluster needs at least one.
    pub sub_clusters: Vec<SubCluster>,
}

impl Cluster {
    /// Returns the subcluster with this name.
    pub fn sub_cluster(&self, name: &str) -> Option<&SubCluster> {
        self.sub_clusters.iter().find(|sub_cluster| sub_cluster.name == name)
    }

    /// Returns whether `host` belongs to the subcluster with this name. Each host belongs to at most one.
    pub fn is_host_in_sub_cluster(&self, host: &str, sub_cluster: &str) -> bool {
        self.sub_cluster_of_host(host).is_some_and(|found| found.name == sub_cluster)
    }

    /// Returns the smallest subcluster that lists `host`, or else the first one that accepts any host.
    pub fn sub_cluster_of_host(&self, host: &str) -> Option<&SubCluster> {
        let listing = self.sub_clusters.iter().filter(|sub_cluster| sub_cluster.hosts.contains(host));
        let smallest = listing.min_by_key(|sub_cluster| sub_cluster.hosts.len());
        smallest.or_else(|| self.sub_clusters.iter().find(|sub_cluster| sub_cluster.hosts.is_empty()))
    }
}

/// The settings of one metric, as written in `cluster.json`. Its thresholds are in its unit, for one whole node.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(transform = allow_absent_values)]
pub struct MetricConfig {
    /// The name under which nodes send the metric, which must be unique in the cluster.
    pub name: String,
    /// The unit of the metric's values.
    pub unit: MetricUnit,
    /// The part of a node for which the metric is measured. The default is `node`.
    pub scope: MetricScope,
    /// The way in which the values of a node's parts combine at a coarser scope.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aggregation: Option<ScopeAggregation>,
    /// The seconds between two samples, from 1 to 86400.
    pub timestep: i64,
    /// The highest value that a node can reach.
    pub peak: f64,
    /// The value that is expected of a well-behaved job.
    pub normal: f64,
    /// The threshold beyond which a job's value is marked as suspicious.
    pub caution: f64,
    /// The threshold beyond which a job's value is marked as bad.
    pub alert: f64,
    /// The statistic that becomes part of each job's footprint, to sort and filter by. If no metric of the cluster has
    /// one, the footprint has `cpu_load`, `flops_any`, `mem_bw` and `mem_used`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub footprint: Option<FootprintStatistic>,
    /// The way in which the metric counts towards a job's energy. `power` adds average × nodes × hours, and `energy`
    /// adds nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub energy: Option<EnergyKind>,
    /// True if values above the thresholds are bad. By default those below are.
    pub lower_is_better: bool,
    /// True if only staff may see the metric's values.
    pub restrict: bool,
    /// The settings that differ on single subclusters.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sub_clusters: Vec<MetricOverride>,
}

impl MetricConfig {
    /// Returns the key of the metric in a job's footprint, such as `flops_any_avg`, or `None` if it isn't in there.
    pub fn footprint_key(&self) -> Option<String> {
        self.footprint.map(|statistic| format!("{}_{statistic}", self.name))
    }

    /// Returns the metric with a subcluster's overrides applied, or `None` if that subcluster removes the metric.
    pub(super) fn on_sub_cluster(&self, name: &str) -> Option<Self> {
        let no_overrides = MetricOverride::default();
        let overrides = self.sub_clusters.iter().find(|overrides| overrides.name == name).unwrap_or(&no_overrides);
        if overrides.remove {
            return None;
        }
        Some(Self {
            peak: overrides.peak.unwrap_or(self.peak),
            normal: overrides.normal.unwrap_or(self.normal),
            caution: overrides.caution.unwrap_or(self.caution),
            alert: overrides.alert.unwrap_or(self.alert),
            footprint: overrides.footprint.or(self.footprint),
            energy: overrides.energy.or(self.energy),
            lower_is_better: overrides.lower_is_better.unwrap_or(self.lower_is_better),
            restrict: overrides.restrict.unwrap_or(self.restrict),
            sub_clusters: Vec::new(),
            ..self.clone()
        })
    }
}

/// The settings of a metric that differ on one subcluster, as written in `cluster.json`.
///
/// A key that is left out keeps the cluster's value.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(transform = allow_absent_values)]
pub struct MetricOverride {
    /// The name of the subcluster.
    pub name: String,
    /// The highest value that a node of the subcluster can reach.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak: Option<f64>,
    /// The value that is expected of a well-behaved job.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub normal: Option<f64>,
    /// The threshold beyond which a job's value is marked as suspicious.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caution: Option<f64>,
    /// The threshold beyond which a job's value is marked as bad.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alert: Option<f64>,
    /// The statistic that becomes part of each job's footprint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub footprint: Option<FootprintStatistic>,
    /// The way in which the metric counts towards a job's energy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub energy: Option<EnergyKind>,
    /// True if values above the thresholds are bad.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lower_is_better: Option<bool>,
    /// True if only staff may see the metric's values.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restrict: Option<bool>,
    /// True if the subcluster doesn't have the metric.
    pub remove: bool,
}

/// A group of a cluster's nodes with equal hardware, as written in `cluster.json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(transform = allow_absent_values)]
pub struct SubCluster {
    /// The subcluster's name, which is required.
    pub name: String,
    /// The nodes as a host list, such as `n[001-100]`. An empty string or `*` stands for any host.
    pub nodes: String,
    /// The model of the processors, for display.
    pub processor_type: String,
    /// The number of sockets in a node.
    pub sockets_per_node: u32,
    /// The number of cores in a socket.
    pub cores_per_socket: u32,
    /// The number of hardware threads in a core.
    pub threads_per_core: u32,
    /// A node's peak rate of scalar floating-point operations, for the roofline plot.
    pub flop_rate_scalar: PeakRate,
    /// A node's peak rate of floating-point operations with SIMD, for the roofline plot.
    pub flop_rate_simd: PeakRate,
    /// A node's peak memory bandwidth, for the roofline plot.
    pub memory_bandwidth: PeakRate,
    /// The parts of a node.
    pub topology: NodeTopology,
    /// The cluster's metrics with this subcluster's overrides applied. This and the fields below are derived.
    #[serde(skip_deserializing)]
    pub metric_config: Vec<MetricConfig>,
    /// The names of the metrics in a job's footprint.
    #[serde(skip_deserializing)]
    pub footprint: Vec<String>,
    /// The names of the metrics that count towards a job's energy.
    #[serde(skip_deserializing)]
    pub energy_footprint: Vec<String>,
    /// The hosts that `nodes` lists. An empty set means that the subcluster accepts any host.
    #[serde(skip)]
    pub hosts: BTreeSet<String>,
}

impl SubCluster {
    /// Returns the metric with this name, as it is on this subcluster.
    pub fn metric(&self, name: &str) -> Option<&MetricConfig> {
        self.metric_config.iter().find(|metric| metric.name == name)
    }
}

/// The layout of a node's hardware, as written in `cluster.json`.
///
/// It lists the hardware threads in each part, such as a socket or a core. A part's position in its list is its id.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(transform = allow_absent_values)]
pub struct NodeTopology {
    /// The ids of all hardware threads of the node.
    pub node: Vec<u32>,
    /// The ids of the hardware threads of each socket.
    pub socket: Vec<Vec<u32>>,
    /// The ids of the hardware threads of each NUMA domain.
    pub memory_domain: Vec<Vec<u32>>,
    /// The ids of the hardware threads of each die.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub die: Vec<Vec<u32>>,
    /// The ids of the hardware threads of each core.
    pub core: Vec<Vec<u32>>,
    /// The node's accelerators.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub accelerators: Vec<Accelerator>,
}

/// One accelerator of a node, such as a GPU.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(transform = allow_absent_values)]
pub struct Accelerator {
    /// The id that jobs list and that samples have as `type-id`, such as a PCI address.
    pub id: String,
    /// The kind of accelerator, such as `Nvidia GPU`.
    #[serde(rename = "type")]
    pub kind: String,
    /// The model, for display.
    pub model: String,
}

/// Lets each key in an object's schema be `null` or an empty string, which the reader treats as absent.
fn allow_absent_values(schema: &mut Schema) {
    let Some(Value::Object(properties)) = schema.get_mut("properties") else { return };
    for property in properties.values_mut() {
        let mut original = property.take();
        let description = original.as_object_mut().and_then(|keywords| keywords.remove("description"));
        *property = json!({"anyOf": [original, {"enum": [null, ""]}]});
        if let Some(description) = description {
            property["description"] = description;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn matches_schema(cluster: &Value) -> bool {
        let schema = ccrt_config::schema::document("cluster", ccrt_config::schema::of::<Cluster>);
        let mut compiler = boon::Compiler::new();
        compiler.add_resource("cluster.json", schema).unwrap();
        let mut schemas = boon::Schemas::new();
        let index = compiler.compile("cluster.json", &mut schemas).unwrap();
        schemas.validate(cluster, index).is_ok()
    }

    #[test]
    fn the_schema_accepts_current_and_older_forms() {
        let mut cluster = json!({
            "name": "test",
            "metricConfig": [
                {"name": "mem_bw", "unit": "GB/s", "timestep": 60, "aggregation": null, "footprint": ""},
                {"name": "flops_any", "unit": {"base": "F/s", "prefix": null}, "timestep": 60, "subClusters": null},
            ],
            "subClusters": [{
                "name": "main",
                "flopRateScalar": 432,
                "flopRateSimd": {"unit": {"base": "F/s", "prefix": "G"}, "value": 9216},
                "topology": {"node": [0, 1], "die": null},
            }],
        });
        assert!(Cluster::parse(Path::new("cluster.json"), cluster.to_string().as_bytes()).is_ok());
        assert!(matches_schema(&cluster));

        cluster["metricConfig"][0]["scope"] = json!("rack");
        assert!(!matches_schema(&cluster));
    }
}
