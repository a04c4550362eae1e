//! Reads and validates a `cluster.json`, and derives each subcluster's hosts and metrics.
//!
//! A job's *footprint* is one statistic for each of a few metrics, by which jobs are sorted and filtered.

use std::path::Path;

use ccrt_config::{ConfigError, ConfigNode, ConfigWarnings, expand_host_list};
use ccrt_database::json::remove_absent;

use super::cluster::{Cluster, MetricConfig};
use super::keywords::FootprintStatistic;
use super::names::check_file_name;

const MAX_TIMESTEP_SECONDS: i64 = 86_400;
const MAX_METRIC_NAME_BYTES: usize = 255;

impl Cluster {
    /// Reads the content of a `cluster.json`. `path` is only for errors.
    pub fn parse(path: &Path, text: &[u8]) -> Result<Self, ConfigError> {
        let root = Self::parse_document(path, text)?;
        let mut cluster = deserialize_cluster(&root)?;
        cluster.validate(&root)?;
        cluster.apply_default_footprint();
        cluster.derive_sub_clusters(&root)?;
        Ok(cluster)
    }

    /// Parses the file's syntax, which may have comments, without looking at its keys.
    pub(crate) fn parse_document(path: &Path, text: &[u8]) -> Result<ConfigNode, ConfigError> {
        ConfigNode::parse(path, &ccrt_config::read_text(path, text)?, &ConfigWarnings::default())
    }

    fn validate(&self, root: &ConfigNode) -> Result<(), ConfigError> {
        if let Err(error) = check_file_name("name", &self.name) {
            return Err(error_at(root, "name", &error.to_string().replacen("name: ", "", 1)));
        }
        if self.sub_clusters.is_empty() {
            return Err(error_at(root, "subClusters", "a cluster needs at least one"));
        }
        for (index, metric) in self.metric_config.iter().enumerate() {
            let is_repeated = self.metric_config[..index].iter().any(|earlier| earlier.name == metric.name);
            if is_repeated || !(1..=MAX_METRIC_NAME_BYTES).contains(&metric.name.len()) {
                return Err(error_at(root, &format!("metricConfig.{index}.name"), "a metric needs a name of its own"));
            }
            if !(1..=MAX_TIMESTEP_SECONDS).contains(&metric.timestep) {
                let path = format!("metricConfig.{index}.timestep");
                return Err(error_at(root, &path, "expected a timestep of 1 to 86400 seconds"));
            }
        }
        Ok(())
    }

    /// Chooses the usual footprint for a cluster that names none, as files from before the key `footprint` do.
    fn apply_default_footprint(&mut self) {
        let names_a_footprint = self.metric_config.iter().any(|metric| {
            metric.footprint.is_some() || metric.sub_clusters.iter().any(|overrides| overrides.footprint.is_some())
        });
        if names_a_footprint {
            return;
        }
        for metric in &mut self.metric_config {
            metric.footprint = match metric.name.as_str() {
                "cpu_load" | "flops_any" | "mem_bw" => Some(FootprintStatistic::Average),
                "mem_used" => Some(FootprintStatistic::Maximum),
                _ => None,
            };
        }
    }

    /// Fills in the fields of each subcluster that the file doesn't have.
    fn derive_sub_clusters(&mut self, root: &ConfigNode) -> Result<(), ConfigError> {
        for (index, sub_cluster) in self.sub_clusters.iter_mut().enumerate() {
            if sub_cluster.name.is_empty() {
                return Err(error_at(root, &format!("subClusters.{index}"), "a subcluster needs a \"name\""));
            }
            let accepts_any_host = matches!(sub_cluster.nodes.trim(), "" | "*");
            if !accepts_any_host {
                sub_cluster.hosts = expand_host_list(&sub_cluster.nodes)
                    .map_err(|reason| error_at(root, &format!("subClusters.{index}.nodes"), &reason))?;
            }

            let metrics: Vec<MetricConfig> =
                self.metric_config.iter().filter_map(|metric| metric.on_sub_cluster(&sub_cluster.name)).collect();
            for metric in &metrics {
                if metric.footprint.is_some() {
                    sub_cluster.footprint.push(metric.name.clone());
                }
                if metric.energy.is_some() {
                    sub_cluster.energy_footprint.push(metric.name.clone());
                }
            }
            sub_cluster.metric_config = metrics;
        }
        Ok(())
    }
}

/// Converts the document by JSON's own rules, since the file is part of the archive's format: keys are case-sensitive,
/// and unknown keys give no warning. `null` and empty strings count as absent.
fn deserialize_cluster(root: &ConfigNode) -> Result<Cluster, ConfigError> {
    let mut value = serde_json::from_str(&root.to_json()).map_err(|error| root.error(error))?;
    let unlimited_depth = usize::MAX;
    remove_absent(&mut value, unlimited_depth);
    serde_path_to_error::deserialize(value).map_err(|error| {
        let path: Vec<String> =
            error.path().iter().map(|segment| segment.to_string().trim_matches(['[', ']']).to_owned()).collect();
        root.descend(&path).error(error.inner())
    })
}

/// Returns an error that points to the value at `path`, whose keys and list indices are separated by dots.
fn error_at(root: &ConfigNode, path: &str, reason: &str) -> ConfigError {
    let steps: Vec<String> = path.split('.').map(String::from).collect();
    root.descend(&steps).error(reason)
}
