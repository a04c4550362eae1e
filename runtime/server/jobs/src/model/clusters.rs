//! All clusters of a site.

use std::collections::BTreeMap;

use crate::{Aggregation, Cluster, Job, Result, ServiceError, SubCluster};

/// All clusters, in the order of their names.
#[derive(Clone, Debug, Default)]
pub struct Clusters(pub Vec<Cluster>);

impl Clusters {
    /// The one of that name.
    pub fn get(&self, name: &str) -> Result<&Cluster> {
        self.0.iter().find(|cluster| cluster.name == name).ok_or_else(|| {
            let known: Vec<_> = self.0.iter().map(|cluster| (&cluster.name, ())).collect();
            ServiceError::invalid("cluster", ccrt_config::choose("cluster", name, &known).err().unwrap_or_default())
        })
    }

    /// The subcluster that a job names, or else that of its first host.
    pub fn of_job(&self, job: &Job) -> Result<&SubCluster> {
        let cluster = self.get(&job.cluster)?;
        let name = &job.sub_cluster;
        if !name.is_empty() {
            let unknown = || ServiceError::invalid("subCluster", format!("{} has none named {name:.60}", cluster.name));
            return cluster.sub_cluster(name).ok_or_else(unknown);
        }
        let host = job.resources.first().map_or("", |first| &first.hostname);
        let unknown =
            || ServiceError::invalid("resources", format!("no subcluster of {} has the host {host}", cluster.name));
        cluster.sub_cluster_of(host).ok_or_else(unknown)
    }

    /// What a store must keep for them. Of several timesteps the shortest counts, which loses no sample.
    pub fn stored_metrics(&self) -> BTreeMap<String, ccrt_store::StoredMetric> {
        let mut all = BTreeMap::new();
        for metric in self.0.iter().flat_map(|cluster| &cluster.metric_config) {
            let new =
                ccrt_store::StoredMetric { frequency: metric.timestep, aggregation: ccrt_store::Aggregation::None };
            let stored = all.entry(metric.name.clone()).or_insert(new);
            stored.frequency = stored.frequency.min(metric.timestep);
            stored.aggregation = match metric.aggregation {
                Some(Aggregation::Sum) => ccrt_store::Aggregation::Sum,
                Some(Aggregation::Average) => ccrt_store::Aggregation::Average,
                None => stored.aggregation,
            };
        }
        all
    }
}
