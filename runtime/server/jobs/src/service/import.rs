//! Brings archived jobs into the database, and into our archive.

use super::JobService;
use crate::archive::{ArchiveKey, Data};
use crate::database::insert_job;
use crate::{Job, JobArchive, JobState, Result, Scope, ServiceError, monitoring};

impl JobService {
    /// Reads a job of our own archive, for [`register`](Self::register).
    pub fn archived_job(&self, key: &ArchiveKey) -> Result<Job> {
        self.archive.job(key).and_then(|job| self.complete(job))
    }

    /// Copies a job from another archive, unless ours has it.
    pub fn copy_job(&self, source: &JobArchive, key: &ArchiveKey) -> Result<Job> {
        match self.archived_job(key) {
            Err(ServiceError::Missing(_)) => self.adopt(source.job(key)?, &source.meta(key)?, &source.data(key)?),
            present => present,
        }
    }

    /// Likewise, from the content of its `meta.json` and its `data.json`.
    pub fn add_job(&self, meta: &[u8], data: Vec<u8>) -> Result<Job> {
        let job = Job::from_archive(meta)?;
        match self.archived_job(&ArchiveKey::of(&job)?) {
            Err(ServiceError::Missing(_)) => self.adopt(job, meta, &Data::new(data)?),
            present => present,
        }
    }

    fn adopt(&self, mut job: Job, meta: &[u8], data: &Data) -> Result<Job> {
        data.check(&job)?;
        if job.statistics.is_empty() {
            let mut series = data.parse(|_| true)?;
            series.retain(|_, scopes| scopes.contains_key(&Scope::Node));
            job.summarise(&series, self.clusters.of_job(&job)?);
        }
        let job = self.complete(job)?;
        self.archive.put(&ArchiveKey::of(&job)?, meta, Some(data)).map(|()| job)
    }

    /// A subcluster that is gone is no reason to leave its jobs out.
    fn complete(&self, mut job: Job) -> Result<Job> {
        self.clusters.get(&job.cluster)?;
        if job.state == JobState::Running {
            return Err(ServiceError::invalid("jobState", "an archived job can't be running"));
        } else if let Ok(sub_cluster) = self.clusters.of_job(&job) {
            job.sub_cluster.clone_from(&sub_cluster.name);
            job.derive_footprint(sub_cluster);
        }
        Ok(Job { monitoring_status: monitoring::ARCHIVED, ..job })
    }

    /// Adds archived jobs to the database. Returns how many were new.
    pub fn register(&self, jobs: &[Job]) -> Result<usize> {
        self.database.write(|connection| {
            jobs.iter().try_fold(0, |new, job| Ok(new + usize::from(insert_job(connection, job)?.is_some())))
        })
    }
}
