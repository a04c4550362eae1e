//! The database, the archive, the clusters and the sources, as one.

mod import;
mod lifecycle;
mod metrics;
mod nodes;

use std::sync::{Arc, OnceLock};

use ccrt_store::{MetricStore, RunningJobs, UsedNodes};

pub use self::lifecycle::{JobKey, StopJobRequest};
pub use self::metrics::{LoadedMetrics, RooflinePoint};
pub use self::nodes::NodeStateReport;
use crate::archive::ArchiveKey;
use crate::sources::{Embedded, Source};
use crate::workers::Bell;
use crate::{
    Clusters, Job, JobArchive, JobCondition, JobDatabase, JobFilter, JobOrder, JobServiceConfig, NumberField,
    Pagination, Result, ServiceError, Shared, TextField, TextMatch, monitoring,
};
use ccrt_accounts::Principal;

const MAX_CONCURRENT_JOBS: i64 = 100;

/// The job service.
pub struct JobService {
    /// Its options.
    pub config: JobServiceConfig,
    /// Jobs, tags, users and node states.
    pub database: JobDatabase,
    /// Finished jobs, and the clusters.
    pub archive: JobArchive,
    /// The archive's clusters, as they were when it was opened.
    pub clusters: Clusters,
    embedded: OnceLock<Embedded>,
    pub(crate) bell: Bell,
}

impl JobService {
    /// Opens the database and the archive, and makes what is missing.
    pub fn open(config: JobServiceConfig) -> Result<Self> {
        let archive = JobArchive::open(&config.archive)?;
        let clusters = archive.clusters()?;
        let database = JobDatabase::open(&config.database)?.restricted_by(&clusters);
        Ok(Self { config, database, archive, clusters, embedded: OnceLock::new(), bell: Bell::default() })
    }

    /// Makes this the source for the clusters that have no other.
    pub fn embed(&self, store: Arc<MetricStore>) {
        self.embedded.get_or_init(|| Embedded(store));
    }

    /// Tells a store which nodes must keep their samples.
    pub fn running_jobs(self: &Arc<Self>) -> Box<dyn RunningJobs> {
        struct Jobs(std::sync::Weak<JobService>);
        impl RunningJobs for Jobs {
            fn used_nodes(&self, time: i64) -> Result<UsedNodes, String> {
                let service = self.0.upgrade().ok_or("the job service has stopped")?;
                let used =
                    service.database.used_nodes(&Principal::service(), time).map_err(|error| error.to_string())?;
                Ok(used.into_iter().map(|(cluster, hosts)| (cluster, hosts.into_iter().collect())).collect())
            }
        }
        Box::new(Jobs(Arc::downgrade(self)))
    }

    pub(crate) fn source(&self, cluster: &str, sub_cluster: &str) -> Result<&dyn Source> {
        let embedded = || self.embedded.get().map(|store| store as &dyn Source);
        self.config
            .sources
            .of(cluster, sub_cluster)
            .or_else(embedded)
            .ok_or_else(|| ServiceError::unavailable("the store isn't open"))
    }

    /// A page of jobs. Without `with_meta_data`, they have only the job's name in there.
    pub fn jobs(
        &self,
        viewer: &Principal,
        filter: &JobFilter,
        order: &JobOrder,
        page: Pagination,
        with_meta_data: bool,
    ) -> Result<Vec<Job>> {
        let jobs = self.database.jobs(viewer, filter, order, page, with_meta_data)?;
        Ok(jobs.into_iter().map(|job| self.as_seen_by(viewer, job)).collect())
    }

    /// The job with this id in the database.
    pub fn job(&self, viewer: &Principal, id: i64) -> Result<Job> {
        self.database.job(viewer, id).map(|job| self.as_seen_by(viewer, self.with_statistics(job)))
    }

    /// cc-backend's database has no statistics, so a job that came from there gets them from the archive.
    fn with_statistics(&self, mut job: Job) -> Job {
        if job.statistics.is_empty() && job.monitoring_status == monitoring::ARCHIVED {
            job.statistics = ArchiveKey::of(&job).and_then(|key| self.archive.job(&key)).unwrap_or_default().statistics;
        }
        job
    }

    /// Takes out what the viewer may not see of restricted metrics.
    fn as_seen_by(&self, viewer: &Principal, mut job: Job) -> Job {
        for hidden in self.hidden_metrics(viewer, &job) {
            job.statistics.remove(hidden);
            job.energy_footprint.remove(hidden);
            job.footprint.retain(|key, _| key.rsplit_once('_').is_none_or(|(metric, _)| metric != hidden));
        }
        job
    }

    /// If the job's subcluster is gone, those that any other of its cluster restricts.
    fn hidden_metrics(&self, viewer: &Principal, job: &Job) -> Vec<&str> {
        let parts = match self.clusters.get(&job.cluster) {
            Ok(cluster) if !viewer.is_staff() => {
                self.clusters.of_job(job).map_or(&cluster.sub_clusters[..], std::slice::from_ref)
            }
            _ => &[],
        };
        let metrics = parts.iter().flat_map(|part| &part.metric_config);
        metrics.filter(|metric| !metric.is_visible_to(viewer)).map(|metric| &*metric.name).collect()
    }

    /// Of the viewer's jobs, those that have shared a node with this one.
    pub fn concurrent_jobs(&self, viewer: &Principal, job: &Job) -> Result<Vec<Job>> {
        if job.shared == Shared::None {
            return Ok(Vec::new());
        }
        let hosts = job.resources.iter().map(|resource| resource.hostname.clone()).collect();
        let overlapping = JobFilter(vec![
            JobCondition::Text(TextField::Host, TextMatch::Among(hosts)),
            JobCondition::AtMost(NumberField::StartTime, (job.end_time() - 1) as f64),
            JobCondition::AtLeast(NumberField::EndTime, (job.start_time + 1) as f64),
        ]);
        let filter = overlapping.with(TextField::Cluster, &job.cluster);
        let mut jobs =
            self.jobs(viewer, &filter, &JobOrder::default(), Pagination::first(MAX_CONCURRENT_JOBS), false)?;
        jobs.retain(|other| other.id != job.id);
        Ok(jobs)
    }
}
