//! Works through the queue of jobs whose archive is missing or out of date.

use std::time::Duration;

use ccrt_accounts::Principal;
use ccrt_database::{Result, ServiceError};
use ccrt_system::now_in_seconds;

use crate::database::ArchiveTask;
use crate::model::{Job, JobData, MetricScope, SubCluster, count_values, monitoring};
use crate::service::JobService;
use crate::sources::{FetchedJobData, MetricFailure, MetricSourceError};

/// The interval at which an idle archiver looks at the queue. Other processes change jobs too, and can't wake it.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

const MAX_RETRY_DELAY: Duration = Duration::from_secs(3600);

/// The number of times that a job is archived anew in the hope of more samples. By default that spans 85 minutes.
const MAX_ATTEMPTS_FOR_LATE_SAMPLES: u32 = 10;

/// The most nodes that a job may have for its series to be archived per core.
const MAX_NODES_FOR_CORE_SCOPE: u32 = 8;

/// After a job with so many values, the free memory is worth giving back to the system.
const MIN_VALUES_TO_RELEASE_MEMORY: usize = 1 << 20;

/// The result of writing a job to the archive, which decides whether its task is finished or is repeated later.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ArchiveOutcome {
    /// The task is done.
    Complete,
    /// The job is archived, but a later attempt may find more samples.
    MayGrow,
}

/// Works on each task once it is due, until the workers stop.
pub(super) fn run(service: &JobService) {
    while !service.worker_signal.is_stopping() {
        match run_next_task(service) {
            Ok(true) => continue,
            Ok(false) => {}
            Err(error) => tracing::error!("the archiver: {error}"),
        }
        service.worker_signal.wait(POLL_INTERVAL);
    }
}

/// Makes one attempt at the first task of the queue. Returns false if no task is due.
fn run_next_task(service: &JobService) -> Result<bool> {
    match service.database.next_archive_task()? {
        Some(task) if task.due <= now_in_seconds() => {
            attempt_task(service, task)?;
            Ok(true)
        }
        _ => Ok(false),
    }
}

/// Writes a task's job to the archive, and records the outcome in the job and in the queue.
fn attempt_task(service: &JobService, mut task: ArchiveTask) -> Result<()> {
    let principal = Principal::service();
    let mut job = service.database.job(&principal, task.id)?;
    let outcome = if task.needs_data {
        archive_with_series(service, &mut job, &mut task)
    } else {
        update_metadata(service, &job)
    };

    let delay = retry_delay_seconds(service.config.archive_retry_delay, task.attempts);
    if let Err(error) = &outcome {
        tracing::error!("can't archive job {} of {}: {error}; trying again in {delay} s", job.job_id, job.cluster);
    }

    // The job may have changed during the attempt, so only the results are written to its current form.
    let recorded = service.database.change_job(&principal, task.id, |current, writer| {
        if task.needs_data && outcome.is_ok() {
            current.statistics = job.statistics;
            current.footprint = job.footprint;
            current.energy = job.energy;
            current.energy_footprint = job.energy_footprint;
            current.monitoring_status = monitoring::ARCHIVED;
        } else if current.monitoring_status != monitoring::ARCHIVED {
            current.monitoring_status = monitoring::FAILED;
        }
        if outcome == Ok(ArchiveOutcome::Complete) {
            task.finish(writer)
        } else {
            task.postpone(writer, now_in_seconds() + delay as i64)
        }
    });
    match recorded {
        // A job that was deleted during the attempt has left the queue too.
        Ok(_) | Err(ServiceError::Missing(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Returns the pause before the next attempt, which doubles with each earlier one.
fn retry_delay_seconds(first_delay: Duration, earlier_attempts: u32) -> u64 {
    let delay = first_delay.saturating_mul(1 << earlier_attempts.min(20));
    delay.min(MAX_RETRY_DELAY).as_secs().max(1)
}

/// Writes a job's tags and metadata to its archive. A job that the archive no longer has needs nothing.
fn update_metadata(service: &JobService, job: &Job) -> Result<ArchiveOutcome> {
    match service.archive.update_tags_and_metadata(job) {
        Ok(()) | Err(ServiceError::Missing(_)) => Ok(ArchiveOutcome::Complete),
        Err(error) => Err(error),
    }
}

/// Fetches a job's series, and archives them if they have more samples than an earlier attempt found.
///
/// The new statistics are left in `job`, and the new number of samples in `task`.
fn archive_with_series(service: &JobService, job: &mut Job, task: &mut ArchiveTask) -> Result<ArchiveOutcome> {
    let sub_cluster = service.clusters.sub_cluster_of_job(job)?;
    let all_metrics: &[&str] = &[];
    let FetchedJobData { data, failures } =
        service.fetch_from_source(&Principal::service(), job, sub_cluster, all_metrics, &archived_scopes(job))?;

    let temporary_failure = failures.iter().find(|failure| matches!(failure.error, MetricSourceError::Failed(_)));
    if let Some(MetricFailure { metric, error }) = temporary_failure
        && data.is_empty()
    {
        return Err(ServiceError::unavailable(error).about(metric));
    }

    let samples = data.values().flat_map(|scopes| scopes.values()).map(|metric| metric.sample_count() as i64).sum();
    if samples > task.archived_samples {
        for MetricFailure { metric, error } in &failures {
            tracing::warn!("job {} of {} lacks {metric}: {error}", job.job_id, job.cluster);
        }
        job.update_statistics(&data, sub_cluster);
        job.monitoring_status = monitoring::ARCHIVED;
        service.archive.put_job(job, &data)?;
        task.archived_samples = samples;
    } else {
        service.archive.update_tags_and_metadata(job)?;
    }

    // A node may still have its samples, or the last of them, queued on its disk.
    let may_grow = temporary_failure.is_some()
        || job.resources.iter().any(|resource| samples_end_early(&resource.hostname, job, sub_cluster, &data));

    if count_values(&data) >= MIN_VALUES_TO_RELEASE_MEMORY {
        drop(data);
        ccrt_system::release_free_memory();
    }
    if may_grow && task.attempts < MAX_ATTEMPTS_FOR_LATE_SAMPLES {
        Ok(ArchiveOutcome::MayGrow)
    } else {
        Ok(ArchiveOutcome::Complete)
    }
}

fn archived_scopes(job: &Job) -> Vec<MetricScope> {
    let mut scopes = Vec::new();
    if job.num_nodes <= MAX_NODES_FOR_CORE_SCOPE {
        scopes.push(MetricScope::Core);
    }
    if job.num_acc > 0 {
        scopes.push(MetricScope::Accelerator);
    }
    scopes.push(MetricScope::Node);
    scopes
}

/// Returns whether all series of `host` leave more than two timesteps at the job's end without a sample.
fn samples_end_early(host: &str, job: &Job, sub_cluster: &SubCluster, data: &JobData) -> bool {
    const TOLERATED_STEPS: i64 = 2;

    let mut covered_seconds = None;
    for metric in data.values().filter_map(|scopes| scopes.get(&MetricScope::Node)) {
        for series in metric.series.iter().filter(|series| series.hostname == host) {
            if let Some(last_index) = series.data.iter().rposition(|value| !value.is_nan()) {
                let steps = last_index as i64 + 1 + TOLERATED_STEPS;
                covered_seconds = covered_seconds.max(Some(steps * metric.timestep));
            }
        }
    }

    // A host without any sample is late too, unless the job was too short to expect one.
    if covered_seconds.is_none() {
        covered_seconds = sub_cluster.metric_config.iter().map(|metric| TOLERATED_STEPS * metric.timestep).min();
    }
    covered_seconds.is_some_and(|seconds| seconds < job.duration)
}
