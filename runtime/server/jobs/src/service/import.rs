//! Imports jobs that are archived already, into the service's archive and then into its database.
//!
//! To *register* a job is to add it to the database. A job's *footprint* is one statistic for each of a few metrics, by
//! which jobs are sorted and filtered.

use ccrt_database::{Result, ServiceError};

use super::JobService;
use crate::archive::{ArchiveKey, ArchivedSeries, JobArchive};
use crate::database::insert_job;
use crate::model::{Job, JobState, MetricScope, monitoring};

impl JobService {
    /// Reads a job from the service's own archive, ready to be registered in the database.
    pub fn archived_job(&self, key: &ArchiveKey) -> Result<Job> {
        self.prepare_for_database(self.archive.job(key)?)
    }

    /// Copies a job from another archive unless the service's has it. Returns the job, ready to be registered.
    pub fn copy_job(&self, source: &JobArchive, key: &ArchiveKey) -> Result<Job> {
        match self.archived_job(key) {
            Err(ServiceError::Missing(_)) => {
                self.add_to_archive(source.job(key)?, &source.meta_json(key)?, &source.series(key)?)
            }
            existing => existing,
        }
    }

    /// Does the same as [`copy_job`](Self::copy_job), from the contents of a `meta.json` and a `data.json`.
    pub fn add_job(&self, meta_json: &[u8], data_json: Vec<u8>) -> Result<Job> {
        let job = Job::from_archive(meta_json)?;
        match self.archived_job(&ArchiveKey::of(&job)?) {
            Err(ServiceError::Missing(_)) => {
                self.add_to_archive(job, meta_json, &ArchivedSeries::from_bytes(data_json)?)
            }
            existing => existing,
        }
    }

    /// Validates a job's series, and writes its two files. `job` is the parsed form of `meta_json`.
    fn add_to_archive(&self, mut job: Job, meta_json: &[u8], series: &ArchivedSeries) -> Result<Job> {
        series.validate(&job)?;
        if job.statistics.is_empty() {
            let mut data = series.parse(|_| true)?;
            data.retain(|_, scopes| scopes.contains_key(&MetricScope::Node));
            let sub_cluster = self.clusters.sub_cluster_of_job(&job)?;
            job.update_statistics(&data, sub_cluster);
        }
        let job = self.prepare_for_database(job)?;
        self.archive.put_job_files(&ArchiveKey::of(&job)?, meta_json, series)?;
        Ok(job)
    }

    /// Marks a job as archived, and derives its subcluster and footprint.
    fn prepare_for_database(&self, mut job: Job) -> Result<Job> {
        // This refuses a job of an unknown cluster.
        self.clusters.get(&job.cluster)?;
        if job.state == JobState::Running {
            return Err(ServiceError::invalid("jobState", "an archived job can't be running"));
        }
        // A subcluster that is gone is no reason to leave its jobs out.
        if let Ok(sub_cluster) = self.clusters.sub_cluster_of_job(&job) {
            job.sub_cluster.clone_from(&sub_cluster.name);
            job.update_footprint(sub_cluster);
        }
        job.monitoring_status = monitoring::ARCHIVED;
        Ok(job)
    }

    /// Adds archived jobs to the database in one transaction, and returns the number of those that were new.
    pub fn register_archived_jobs(&self, jobs: &[Job]) -> Result<usize> {
        self.database.sqlite.write(|writer| {
            let mut new_jobs = 0;
            for job in jobs {
                if insert_job(writer, job)?.is_some() {
                    new_jobs += 1;
                }
            }
            Ok(new_jobs)
        })
    }
}
