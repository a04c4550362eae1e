//! Chores for the jobs that run.

use crate::{Job, JobFilter, JobOrder, JobService, JobState, Pagination, Result, Scope, ServiceError};
use ccrt_accounts::Principal;

fn running(service: &JobService) -> Result<impl Iterator<Item = Job>> {
    let jobs = service.database.jobs(
        &Principal::service(),
        &JobFilter::running(),
        &JobOrder::default(),
        Pagination::ALL,
        false,
    )?;
    Ok(jobs.into_iter().take_while(|_| !service.bell.is_stopping()))
}

/// A job may have stopped, or been deleted, since it was listed.
fn unless_gone<T>(result: Result<T>) -> Result<()> {
    match result {
        Err(ServiceError::Missing(_) | ServiceError::Conflict(_)) => Ok(()),
        result => result.map(drop),
    }
}

/// Ends the jobs whose stop has got lost, at the end of their walltime.
pub(super) fn stop_overdue(service: &JobService) -> Result<()> {
    let Some(margin) = service.config.overrun else { return Ok(()) };
    for job in running(service)?.filter(|job| job.walltime > 0 && job.duration > job.walltime.saturating_add(margin)) {
        tracing::warn!("job {} of {} is beyond its walltime, and counts as failed", job.job_id, job.cluster);
        unless_gone(service.database.change_job(&Principal::service(), job.id, |job, connection| {
            service.end(connection, job, job.start_time + job.walltime, JobState::Failed)
        }))?;
    }
    Ok(())
}

pub(super) fn update_footprints(service: &JobService) -> Result<()> {
    let viewer = Principal::service();
    let mut failed = Vec::new();
    for mut job in running(service)? {
        let Ok(sub_cluster) = service.clusters.of_job(&job) else { continue };
        let names = [&sub_cluster.footprint[..], &sub_cluster.energy_footprint].concat();
        if names.is_empty() || failed.iter().any(|(cluster, _)| *cluster == job.cluster) {
            continue;
        }
        match service.load(&viewer, &job, sub_cluster, &names, &[Scope::Node]) {
            Ok(loaded) => job.summarise(&loaded.data, sub_cluster),
            Err(error) => failed.push((job.cluster.clone(), error)),
        }
        unless_gone(service.database.change_job(&viewer, job.id, |current, _| {
            if current.state == JobState::Running {
                current.footprint = job.footprint;
                current.energy = job.energy;
                current.energy_footprint = job.energy_footprint;
            }
            Ok(())
        }))?;
    }
    failed.pop().map_or(Ok(()), |(cluster, error)| Err(error.about(cluster)))
}
