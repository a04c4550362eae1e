//! The [`JobService`], which joins the database, the archive, the clusters and the sources of metrics.
//!
//! A *principal* is the user or program on whose behalf the server acts. A job's *footprint* is one statistic for each
//! of a few metrics, by which jobs are sorted and filtered.

mod import;
mod lifecycle;
mod loaded_metrics;
mod metrics;
mod nodes;

use std::sync::{Arc, OnceLock, Weak};

use ccrt_accounts::Principal;
use ccrt_database::{Result, ServiceError};
use ccrt_store::{MetricStore, RunningJobs, UsedNodes};

pub use self::lifecycle::{JobKey, StopJobRequest};
pub use self::loaded_metrics::{LoadedMetrics, RooflinePoint};
pub use self::nodes::NodeStateReport;
use crate::archive::{ArchiveKey, JobArchive};
use crate::config::JobServiceConfig;
use crate::database::JobDatabase;
use crate::filter::{JobCondition, JobFilter, JobOrder, NumberField, Pagination, TextField, TextMatch};
use crate::model::{Clusters, Job, JobSharing, monitoring};
use crate::sources::{EmbeddedStoreSource, MetricSource};
use crate::worker_signal::WorkerSignal;

/// The greatest number of jobs that are listed as having shared a node with a job.
const MAX_CONCURRENT_JOBS: i64 = 100;

/// The entry point for all work with jobs: starting and stopping them, listing them, and loading their metrics.
pub struct JobService {
    /// The configuration that the service was opened with.
    pub config: JobServiceConfig,
    /// The jobs, tags and node states. A job that is read directly from here still has its restricted metrics.
    pub database: JobDatabase,
    /// The archive with the series of finished jobs, and with each cluster's `cluster.json`.
    pub archive: JobArchive,
    /// The archive's clusters, as they were when the service was opened.
    pub clusters: Clusters,
    /// The store in this process. It is set later, because opening the store needs the service's clusters.
    embedded_store: OnceLock<EmbeddedStoreSource>,
    pub(crate) worker_signal: WorkerSignal,
}

impl JobService {
    /// Opens the database and the archive, and creates whichever is missing.
    pub fn open(config: JobServiceConfig) -> Result<Self> {
        let archive = JobArchive::open(&config.archive)?;
        let clusters = archive.clusters()?;
        let mut database = JobDatabase::open(&config.database)?;
        database.restrict_metrics(&clusters);
        Ok(Self {
            config,
            database,
            archive,
            clusters,
            embedded_store: OnceLock::new(),
            worker_signal: WorkerSignal::default(),
        })
    }

    /// Makes `store` the source of metrics for the clusters that have no other. Only the first call counts.
    pub fn set_embedded_store(&self, store: Arc<MetricStore>) {
        self.embedded_store.get_or_init(|| EmbeddedStoreSource::new(store));
    }

    /// Returns the hook through which a store learns which nodes must keep their samples for a job.
    pub fn running_jobs(self: &Arc<Self>) -> Box<dyn RunningJobs> {
        Box::new(RunningJobsHook { service: Arc::downgrade(self) })
    }

    /// Returns the source that the configuration names for a subcluster, or else the embedded store.
    fn metric_source(&self, cluster: &str, sub_cluster: &str) -> Result<&dyn MetricSource> {
        if let Some(source) = self.config.sources.external_source(cluster, sub_cluster) {
            return Ok(source);
        }
        match self.embedded_store.get() {
            Some(store) => Ok(store),
            None => Err(ServiceError::unavailable("the store isn't open")),
        }
    }

    /// Returns a page of the jobs that the principal sees. Without `with_meta_data`, their metadata has only `jobName`.
    pub fn jobs(
        &self,
        principal: &Principal,
        filter: &JobFilter,
        order: &JobOrder,
        page: Pagination,
        with_meta_data: bool,
    ) -> Result<Vec<Job>> {
        let mut jobs = self.database.jobs(principal, filter, order, page, with_meta_data)?;
        for job in &mut jobs {
            self.remove_hidden_metrics(principal, job);
        }
        Ok(jobs)
    }

    /// Returns the job with this database id. A job that the principal may not see counts as missing.
    pub fn job(&self, principal: &Principal, id: i64) -> Result<Job> {
        let mut job = self.database.job(principal, id)?;
        self.fill_missing_statistics(&mut job);
        self.remove_hidden_metrics(principal, &mut job);
        Ok(job)
    }

    /// Reads the statistics from the archive for a job that was copied from cc-backend's database, which has none.
    fn fill_missing_statistics(&self, job: &mut Job) {
        if job.statistics.is_empty()
            && job.monitoring_status == monitoring::ARCHIVED
            && let Ok(key) = ArchiveKey::of(job)
            && let Ok(archived) = self.archive.job(&key)
        {
            job.statistics = archived.statistics;
        }
    }

    /// Removes the statistics and footprints of the metrics that the principal may not see.
    fn remove_hidden_metrics(&self, principal: &Principal, job: &mut Job) {
        for hidden in self.hidden_metrics(principal, job) {
            job.statistics.remove(hidden);
            job.energy_footprint.remove(hidden);
            job.footprint.retain(|key, _| key.rsplit_once('_').is_none_or(|(metric, _statistic)| metric != hidden));
        }
    }

    /// Returns the names of the job's metrics that the principal may not see.
    ///
    /// If the job's subcluster is gone, these are the metrics that any subcluster of its cluster restricts.
    fn hidden_metrics(&self, principal: &Principal, job: &Job) -> Vec<&str> {
        if principal.is_staff() {
            return Vec::new();
        }
        let Ok(cluster) = self.clusters.get(&job.cluster) else { return Vec::new() };
        let sub_clusters = match self.clusters.sub_cluster_of_job(job) {
            Ok(sub_cluster) => std::slice::from_ref(sub_cluster),
            Err(_) => &cluster.sub_clusters,
        };
        let metrics = sub_clusters.iter().flat_map(|sub_cluster| &sub_cluster.metric_config);
        metrics.filter(|metric| !metric.is_visible_to(principal)).map(|metric| metric.name.as_str()).collect()
    }

    /// Returns the jobs that have shared a node with `job`, as far as the principal sees them.
    pub fn concurrent_jobs(&self, principal: &Principal, job: &Job) -> Result<Vec<Job>> {
        if job.shared == JobSharing::None {
            return Ok(Vec::new());
        }
        let hosts = job.resources.iter().map(|resource| resource.hostname.clone()).collect();
        let overlapping = JobFilter(vec![
            JobCondition::Text(TextField::Host, TextMatch::Among(hosts)),
            JobCondition::AtMost(NumberField::StartTime, (job.end_time() - 1) as f64),
            JobCondition::AtLeast(NumberField::EndTime, (job.start_time + 1) as f64),
            JobCondition::Text(TextField::Cluster, TextMatch::Is(job.cluster.clone())),
        ]);
        let page = Pagination::first(MAX_CONCURRENT_JOBS);
        let with_meta_data = false;
        let mut jobs = self.jobs(principal, &overlapping, &JobOrder::default(), page, with_meta_data)?;
        jobs.retain(|other| other.id != job.id);
        Ok(jobs)
    }
}

/// The callback through which the metric store learns which nodes jobs are using, so that it keeps their samples.
struct RunningJobsHook {
    /// The job service. The pointer is weak because the service holds the store, which holds this hook.
    service: Weak<JobService>,
}

impl RunningJobs for RunningJobsHook {
    fn used_nodes(&self, time: i64) -> Result<UsedNodes, String> {
        let service = self.service.upgrade().ok_or("the job service has stopped")?;
        let used = service.database.used_nodes(&Principal::service(), time).map_err(|error| error.to_string())?;
        Ok(used.into_iter().map(|(cluster, hosts)| (cluster, hosts.into_iter().collect())).collect())
    }
}
