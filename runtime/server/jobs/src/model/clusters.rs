//! All clusters of a site.

use std::collections::BTreeMap;

use ccrt_database::{Result, ServiceError};
use ccrt_store::StoredMetric;

use super::cluster::{Cluster, SubCluster};
use super::job::Job;
use super::keywords::ScopeAggregation;

/// The descriptions of all clusters that the server monitors, read from the job archive and sorted by name.
#[derive(Clone, Debug, Default)]
pub struct Clusters(pub Vec<Cluster>);

impl Clusters {
    /// Returns the cluster with this name. The error lists the known names.
    pub fn get(&self, name: &str) -> Result<&Cluster> {
        if let Some(cluster) = self.0.iter().find(|cluster| cluster.name == name) {
            return Ok(cluster);
        }
        // `choose` fails too, and words the error with a suggestion.
        let choices: Vec<_> = self.0.iter().map(|cluster| (&cluster.name, cluster)).collect();
        ccrt_config::choose("cluster", name, &choices)
            .copied()
            .map_err(|reason| ServiceError::invalid("cluster", reason))
    }

    /// Returns the subcluster that a job names, or else the subcluster of the job's first host.
    pub fn sub_cluster_of_job(&self, job: &Job) -> Result<&SubCluster> {
        let cluster = self.get(&job.cluster)?;
        let name = &job.sub_cluster;
        if !name.is_empty() {
            return cluster.sub_cluster(name).ok_or_else(|| {
                ServiceError::invalid("subCluster", format!("{} has none named {name:.60}", cluster.name))
            });
        }

        let host = job.resources.first().map_or("", |resource| &resource.hostname);
        cluster.sub_cluster_of_host(host).ok_or_else(|| {
            ServiceError::invalid("resources", format!("no subcluster of {} has the host {host}", cluster.name))
        })
    }

    /// Returns the metrics that a store must keep for these clusters, by name.
    ///
    /// If clusters give a metric different timesteps, the shortest counts, so that no sample is lost.
    pub fn stored_metrics(&self) -> BTreeMap<String, StoredMetric> {
        let mut stored_metrics = BTreeMap::new();
        for metric in self.0.iter().flat_map(|cluster| &cluster.metric_config) {
            let stored = stored_metrics
                .entry(metric.name.clone())
                .or_insert(StoredMetric { frequency: metric.timestep, aggregation: ccrt_store::Aggregation::None });
            stored.frequency = stored.frequency.min(metric.timestep);
            match metric.aggregation {
                Some(ScopeAggregation::Sum) => stored.aggregation = ccrt_store::Aggregation::Sum,
                Some(ScopeAggregation::Average) => stored.aggregation = ccrt_store::Aggregation::Average,
                None => {}
            }
        }
        stored_metrics
    }
}
