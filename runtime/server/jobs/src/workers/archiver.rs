//! Works through the queue of jobs whose archive is missing or out of date.

use std::time::Duration;

use crate::database::Task;
use crate::model::count_values;
use crate::sources::{Fault, Loaded};
use crate::{Job, JobService, Result, Scope, ServiceError, monitoring, now};
use ccrt_accounts::Principal;

/// Other processes change jobs too, so the queue is looked at this often.
const POLL: Duration = Duration::from_secs(1);

const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// How often a job is archived anew in the hope of more samples. By default that spans 85 minutes.
const ATTEMPTS_TO_COMPLETE: u32 = 10;

/// Larger jobs are archived without the scope `core`.
const MAX_NODES_FOR_CORES: u32 = 8;

/// After a job with so many, the memory is worth giving back.
const MANY_VALUES: usize = 1 << 20;

pub(super) fn run(service: &JobService) {
    while !service.bell.is_stopping() {
        let step = service
            .database
            .next_task()
            .and_then(|task| task.filter(|task| task.due <= now()).map(|task| attempt(service, task)).transpose());
        if step.inspect_err(|error| tracing::error!("the archiver: {error}")).ok().flatten().is_none() {
            service.bell.wait(POLL);
        }
    }
}

fn attempt(service: &JobService, mut task: Task) -> Result<()> {
    let viewer = Principal::service();
    let mut job = service.database.job(&viewer, task.job)?;
    let outcome = match task.needs_data {
        true => archive(service, &mut job, &mut task),
        false => match service.archive.update(&job) {
            Err(ServiceError::Missing(_)) => Ok(true),
            updated => updated.map(|()| true),
        },
    };
    let pause = service.config.archive_retry.saturating_mul(1 << task.attempts.min(20)).min(LONGEST_PAUSE);
    let pause = pause.as_secs().max(1);
    if let Err(error) = &outcome {
        tracing::error!("can't archive job {} of {}: {error}; trying again in {pause} s", job.job_id, job.cluster);
    }
    let record = |current: &mut Job, connection: &_| {
        if task.needs_data && outcome.is_ok() {
            current.statistics = job.statistics;
            current.footprint = job.footprint;
            current.energy = job.energy;
            current.energy_footprint = job.energy_footprint;
            current.monitoring_status = monitoring::ARCHIVED;
        } else if current.monitoring_status != monitoring::ARCHIVED {
            current.monitoring_status = monitoring::FAILED;
        }
        if outcome == Ok(true) { task.finish(connection) } else { task.postpone(connection, now() + pause as i64) }
    };
    match service.database.change_job(&viewer, task.job, record) {
        Err(ServiceError::Missing(_)) => Ok(()),
        recorded => recorded.map(drop),
    }
}

/// Writes what there is. Returns false if a later attempt may find more.
fn archive(service: &JobService, job: &mut Job, task: &mut Task) -> Result<bool> {
    let sub_cluster = service.clusters.of_job(job)?;
    let finer = [(job.num_nodes <= MAX_NODES_FOR_CORES, Scope::Core), (job.num_acc > 0, Scope::Accelerator)];
    let scopes: Vec<_> =
        finer.into_iter().filter_map(|(is_kept, scope)| is_kept.then_some(scope)).chain([Scope::Node]).collect();
    let Loaded { data, faults } = service.load(&Principal::service(), job, sub_cluster, &[""; 0], &scopes)?;
    let failure = faults.iter().find(|(_, fault)| matches!(fault, Fault::Failed(_)));
    if let Some((metric, fault)) = failure.filter(|_| data.is_empty()) {
        return Err(ServiceError::unavailable(fault).about(metric));
    }
    let samples = data.values().flat_map(|scopes| scopes.values()).map(|metric| metric.samples() as i64).sum();
    if samples > task.samples {
        for (metric, fault) in faults.iter() {
            tracing::warn!("job {} of {} lacks {metric}: {fault}", job.job_id, job.cluster)
        }
        job.summarise(&data, sub_cluster);
        job.monitoring_status = monitoring::ARCHIVED;
        service.archive.store(job, &data)?;
        task.samples = samples;
    } else {
        service.archive.update(job)?;
    }
    // A node's spool may still hold its samples, or the end of them.
    let is_behind = |host: &String| {
        let of_nodes = data.values().filter_map(|scopes| scopes.get(&Scope::Node));
        let reach = of_nodes.flat_map(|metric| {
            let own = metric.series.iter().filter(|series| series.hostname == *host);
            own.filter_map(|series| series.data.iter().rposition(|value| !value.is_nan()))
                .map(|last| (last as i64 + 3) * metric.timestep)
        });
        let shortest = sub_cluster.metric_config.iter().map(|metric| 2 * metric.timestep).min();
        reach.max().or(shortest).is_some_and(|reach| reach < job.duration)
    };
    let may_grow = failure.is_some() || job.resources.iter().any(|resource| is_behind(&resource.hostname));
    if count_values(&data) >= MANY_VALUES {
        drop(data);
        ccrt_system::release_free_memory();
    }
    Ok(!may_grow || task.attempts >= ATTEMPTS_TO_COMPLETE)
}
