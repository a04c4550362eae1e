//! The maintenance tasks for running jobs: ending those that are overdue, and updating footprints.
//!
//! A job's *footprint* is one statistic for each of a few metrics, by which jobs are sorted and filtered. Its
//! *walltime* is the time that the scheduler allows it to run.

use ccrt_accounts::Principal;
use ccrt_database::{Result, ServiceError};

use crate::filter::{JobFilter, JobOrder, Pagination};
use crate::model::{Job, JobState, MetricScope};
use crate::service::JobService;

/// Ends the jobs whose stop has got lost. Each counts as failed at the end of its walltime.
pub(super) fn stop_overdue_jobs(service: &JobService) -> Result<()> {
    let Some(grace_seconds) = service.config.walltime_grace_seconds else { return Ok(()) };
    for job in running_jobs(service)? {
        let is_overdue = job.walltime > 0 && job.duration > job.walltime.saturating_add(grace_seconds);
        if !is_overdue {
            continue;
        }
        tracing::warn!("job {} of {} is beyond its walltime, and counts as failed", job.job_id, job.cluster);
        let stopped = service.database.change_job(&Principal::service(), job.id, |job, writer| {
            service.end_job(writer, job, job.start_time + job.walltime, JobState::Failed)
        });
        ignore_stopped_or_deleted(stopped)?;
    }
    Ok(())
}

/// Computes the footprint and energy of each running job from its series so far.
///
/// Once a cluster's source has failed, its other jobs are skipped. The last such failure is the result.
pub(super) fn update_footprints(service: &JobService) -> Result<()> {
    let principal = Principal::service();
    let mut failed_clusters = Vec::new();
    let mut result = Ok(());
    for mut job in running_jobs(service)? {
        let Ok(sub_cluster) = service.clusters.sub_cluster_of_job(&job) else { continue };
        let metrics = [&sub_cluster.footprint[..], &sub_cluster.energy_footprint].concat();
        if metrics.is_empty() || failed_clusters.contains(&job.cluster) {
            continue;
        }
        match service.fetch_from_source(&principal, &job, sub_cluster, &metrics, &[MetricScope::Node]) {
            Ok(fetched) => job.update_statistics(&fetched.data, sub_cluster),
            Err(error) => {
                result = Err(error.about(&job.cluster));
                failed_clusters.push(job.cluster.clone());
            }
        }

        let updated = service.database.change_job(&principal, job.id, |current, _| {
            if current.state == JobState::Running {
                current.footprint = job.footprint;
                current.energy = job.energy;
                current.energy_footprint = job.energy_footprint;
            }
            Ok(())
        });
        ignore_stopped_or_deleted(updated)?;
    }
    result
}

/// Lists the running jobs. The iterator ends early once the workers are asked to stop.
fn running_jobs(service: &JobService) -> Result<impl Iterator<Item = Job>> {
    let filter = JobFilter::running();
    let with_meta_data = false;
    let jobs =
        service.database.jobs(&Principal::service(), &filter, &JobOrder::default(), Pagination::ALL, with_meta_data)?;
    Ok(jobs.into_iter().take_while(|_| !service.worker_signal.is_stopping()))
}

/// Accepts the errors of a change to a job that has stopped, or has been deleted, since it was listed.
fn ignore_stopped_or_deleted(result: Result<Job>) -> Result<()> {
    match result {
        Ok(_) | Err(ServiceError::Missing(_) | ServiceError::Conflict(_)) => Ok(()),
        Err(error) => Err(error),
    }
}
