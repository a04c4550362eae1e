//! Deletes, copies or moves old jobs and node states. Nothing is removed before its copy is written.
//!
//! That work is called the *retention*, and its *target* is the place that receives the copies.

use ccrt_accounts::Principal;
use ccrt_database::{Result, ServiceError};
use ccrt_system::now_in_seconds;

use crate::archive::parquet::{ParquetJobRow, write_jobs, write_node_states};
use crate::archive::{ArchiveKey, FileStorage, JobArchive};
use crate::config::{RetentionConfig, RetentionFormat, RetentionPolicy};
use crate::filter::{JobCondition, JobFilter, JobOrder, NumberField, Pagination, RetentionAction};
use crate::model::Job;
use crate::service::JobService;

const JOBS_PER_BATCH: i64 = 5000;
const NODE_STATES_PER_FILE: i64 = 500_000;
const NODE_STATE_DELETIONS_PER_TRANSACTION: usize = 10_000;

const BY_DATABASE_ID: JobOrder = JobOrder { field: NumberField::Id, is_ascending: true };

/// The destination to which one run of the retention copies old jobs, opened for writing.
enum RetentionTarget {
    /// Nothing is copied, because the policy is `delete`.
    Nowhere,
    /// Another job archive.
    Archive(JobArchive),
    /// A folder or bucket for Parquet files.
    Parquet(Box<dyn FileStorage>),
}

impl RetentionTarget {
    /// Opens the configured target. A target archive gets the clusters of `source` that it lacks.
    fn open(retention: &RetentionConfig, source: &JobArchive) -> Result<Self> {
        let Some(location) = &retention.target else { return Ok(Self::Nowhere) };
        match retention.format {
            RetentionFormat::Parquet => Ok(Self::Parquet(location.open_file_storage()?)),
            RetentionFormat::Json => {
                let target = JobArchive::open(location)?;
                source.copy_clusters(&target)?;
                Ok(Self::Archive(target))
            }
        }
    }
}

/// Applies the configuration section `archive.retention` to all jobs that are old enough, in batches.
pub(super) fn apply_to_jobs(service: &JobService) -> Result<()> {
    let retention = &service.config.job_retention;
    let action = match retention.policy {
        RetentionPolicy::None => return Ok(()),
        RetentionPolicy::Copy => RetentionAction::Copy,
        RetentionPolicy::Delete | RetentionPolicy::Move => RetentionAction::Removal,
    };
    let target = RetentionTarget::open(retention, &service.archive)?;
    let deletes_from_database = action == RetentionAction::Removal && retention.includes_database;

    let latest_start = now_in_seconds().saturating_sub(retention.age_seconds);
    let mut old_jobs = JobFilter(vec![
        JobCondition::AtMost(NumberField::StartTime, latest_start as f64),
        JobCondition::Disposable(retention.spared_tags),
    ]);
    if !deletes_from_database {
        old_jobs = old_jobs.and(JobCondition::AwaitsRetention(action));
    }

    let principal = Principal::service();
    let with_meta_data = false;
    let mut last_id = 0;
    let mut total = 0;
    while !service.worker_signal.is_stopping() {
        let remaining = old_jobs.clone().and(JobCondition::AtLeast(NumberField::Id, (last_id + 1) as f64));
        let page = Pagination::first(JOBS_PER_BATCH);
        let batch = service.database.jobs(&principal, &remaining, &BY_DATABASE_ID, page, with_meta_data)?;
        let Some(last_job) = batch.last() else { break };
        last_id = last_job.id;

        let copied_ids = copy_jobs(service, batch, &target)?;
        // On a file system that isn't mounted, every job would seem to have nothing to copy.
        if service.archive.version()?.is_none() {
            return Err(ServiceError::unavailable("the archive is gone, so nothing is retired"));
        }

        // The filter is applied again, because a job may have been tagged during the copy.
        let still_old = old_jobs.clone().and(JobCondition::Ids(copied_ids));
        let jobs = service.database.jobs(&principal, &still_old, &BY_DATABASE_ID, Pagination::ALL, with_meta_data)?;
        if action == RetentionAction::Removal {
            for key in jobs.iter().filter_map(|job| ArchiveKey::of(job).ok()) {
                service.archive.delete_job(&key)?;
            }
        }

        let ids: Vec<i64> = jobs.iter().map(|job| job.id).collect();
        total += ids.len();
        if deletes_from_database {
            service.database.delete_jobs(&principal, &JobFilter(vec![JobCondition::Ids(ids)]))?;
        } else {
            service.database.record_retention(&ids, action)?;
        }
    }

    if total > 0 {
        tracing::info!("the retention has applied \"{}\" to {total} jobs", retention.policy);
    }
    Ok(())
}

/// Copies jobs to the target. Returns the database ids of those that the target has now, or that have nothing to copy.
///
/// A job that can't be copied is logged and left out, so that it stays where it is.
fn copy_jobs(service: &JobService, mut jobs: Vec<Job>, target: &RetentionTarget) -> Result<Vec<i64>> {
    let archive = &service.archive;
    let mut copied_ids = Vec::new();

    // A Parquet file holds the jobs of one cluster.
    jobs.sort_by(|a, b| a.cluster.cmp(&b.cluster));
    for cluster_jobs in jobs.chunk_by(|a, b| a.cluster == b.cluster) {
        let mut pending_rows = Vec::new();
        let mut pending_bytes = 0;
        for (index, job) in cluster_jobs.iter().enumerate() {
            match copy_job(archive, job, target) {
                Ok(row) => {
                    copied_ids.push(job.id);
                    if let Some(row) = row {
                        pending_bytes += row.size_in_bytes();
                        pending_rows.push(row);
                    }
                }
                Err(error) => tracing::error!("the retention leaves job {} of {}: {error}", job.job_id, job.cluster),
            }

            let is_last = index + 1 == cluster_jobs.len();
            if let RetentionTarget::Parquet(storage) = target
                && (is_last || pending_bytes >= service.config.job_retention.max_file_bytes)
            {
                write_jobs(archive, storage.as_ref(), &pending_rows)?;
                pending_rows.clear();
                pending_bytes = 0;
            }
        }
    }
    Ok(copied_ids)
}

/// Copies one job to a target archive. For a Parquet target, returns the row that the caller must still write.
fn copy_job(archive: &JobArchive, job: &Job, target: &RetentionTarget) -> Result<Option<ParquetJobRow>> {
    let key = ArchiveKey::of(job)?;
    let meta_json = archive.meta_json(&key);
    if matches!(meta_json, Err(ServiceError::Missing(_))) {
        return Ok(None);
    }
    match target {
        RetentionTarget::Nowhere => Ok(None),
        RetentionTarget::Archive(target) => {
            target.put_job_files(&key, &meta_json?, &archive.series(&key)?)?;
            Ok(None)
        }
        RetentionTarget::Parquet(_) => Ok(Some(ParquetJobRow::read(archive, &key)?)),
    }
}

/// Applies the configuration section `main.nodestate-retention` to the node states that are old enough.
pub(super) fn apply_to_node_states(service: &JobService) -> Result<()> {
    let retention = &service.config.node_retention;
    if !matches!(retention.policy, RetentionPolicy::Delete | RetentionPolicy::Move) {
        return Ok(());
    }
    let before = now_in_seconds().saturating_sub(retention.age_seconds);
    while !service.worker_signal.is_stopping() {
        let old_states = service.database.old_node_states(before, NODE_STATES_PER_FILE)?;
        if old_states.is_empty() {
            break;
        }
        if let Some(location) = &retention.target {
            write_node_states(location.open_file_storage()?.as_ref(), &old_states)?;
        }
        for batch in old_states.chunks(NODE_STATE_DELETIONS_PER_TRANSACTION) {
            service.database.delete_node_states(batch)?;
        }
    }
    Ok(())
}
