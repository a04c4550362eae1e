//! Deletes, copies or moves what is old. Nothing is removed before its copy is safe.

use crate::archive::parquet::{JobRow, write_jobs, write_node_states};
use crate::archive::{ArchiveKey, Objects};
use crate::config::{Format, Policy};
use crate::{
    Job, JobArchive, JobCondition, JobFilter, JobOrder, JobService, NumberField, Pagination, Result, RetentionAction,
    ServiceError, now,
};
use ccrt_accounts::Principal;

const JOBS_PER_BATCH: i64 = 5000;
const STATES_PER_FILE: i64 = 500_000;

enum Target {
    Nowhere,
    Archive(JobArchive),
    Parquet(Box<dyn Objects>),
}

pub(super) fn retire_jobs(service: &JobService) -> Result<()> {
    let retention = &service.config.retention;
    let viewer = Principal::service();
    let target = match (retention.policy, &retention.target, retention.format) {
        (Policy::None, ..) => return Ok(()),
        (_, None, _) => Target::Nowhere,
        (_, Some(place), Format::Parquet) => Target::Parquet(place.objects()?),
        (_, Some(place), Format::Json) => Target::Archive(JobArchive::open(place)?),
    };
    if let Target::Archive(target) = &target {
        service.archive.copy_clusters(target)?;
    }
    let removes = retention.policy != Policy::Copy;
    let step = if removes { RetentionAction::Removal } else { RetentionAction::Copy };
    let old = JobCondition::AtMost(NumberField::StartTime, now().saturating_sub(retention.age) as f64);
    let mut filter = JobFilter(vec![old, JobCondition::Disposable(retention.spared)]);
    filter.0.extend((!removes || !retention.includes_database).then_some(JobCondition::Awaits(step)));
    let order = JobOrder { field: NumberField::Id, is_ascending: true };
    let mut after = 0;
    let mut total = 0;
    while !service.bell.is_stopping() {
        let rest = filter.clone().and(JobCondition::AtLeast(NumberField::Id, (after + 1) as f64));
        let mut jobs = service.database.jobs(&viewer, &rest, &order, Pagination::first(JOBS_PER_BATCH), false)?;
        let Some(last) = jobs.last() else { break };
        after = last.id;
        jobs.sort_by(|a, b| a.cluster.cmp(&b.cluster));
        let copied = JobCondition::Ids(copy(service, &jobs, &target)?.iter().map(|job| job.id).collect());
        // On a file system that isn't mounted, every job would seem to have nothing to copy.
        if service.archive.version()?.is_none() {
            return Err(ServiceError::unavailable("the archive is gone, so nothing is retired"));
        }
        // One may have been tagged meanwhile.
        let safe = service.database.jobs(&viewer, &filter.clone().and(copied), &order, Pagination::ALL, false)?;
        let ids: Vec<_> = safe.iter().map(|job| job.id).collect();
        if removes {
            for key in safe.iter().filter_map(|job| ArchiveKey::of(job).ok()) {
                service.archive.delete(&key)?;
            }
        }
        total += ids.len();
        match removes && retention.includes_database {
            true => drop(service.database.delete_jobs(&viewer, &JobFilter(vec![JobCondition::Ids(ids)]))?),
            false => service.database.mark_retired(&ids, step)?,
        }
    }
    if total > 0 {
        tracing::info!("the retention has applied \"{}\" to {total} jobs", retention.policy);
    }
    Ok(())
}

/// Returns the jobs that the target now has, or that have nothing to copy. One that can't be read stays.
fn copy<'a>(service: &JobService, jobs: &'a [Job], target: &Target) -> Result<Vec<&'a Job>> {
    let archive = &service.archive;
    let mut safe = Vec::new();
    for of_cluster in jobs.chunk_by(|a, b| a.cluster == b.cluster) {
        let mut rows = Vec::new();
        let mut bytes = 0;
        for job in of_cluster {
            let copied = ArchiveKey::of(job).and_then(|key| match (target, archive.meta(&key)) {
                (Target::Nowhere, _) | (_, Err(ServiceError::Missing(_))) => Ok(()),
                (Target::Archive(target), meta) => target.put(&key, &meta?, Some(&archive.data(&key)?)),
                (Target::Parquet(_), _) => JobRow::read(archive, &key).map(|row| {
                    bytes += row.size();
                    rows.push(row);
                }),
            });
            match copied {
                Ok(()) => safe.push(job),
                Err(error) => tracing::error!("the retention leaves job {} of {}: {error}", job.job_id, job.cluster),
            }
            let is_last = of_cluster.last().is_some_and(|last| last.id == job.id);
            if let Target::Parquet(target) = target
                && (is_last || bytes >= service.config.retention.max_file_bytes)
            {
                write_jobs(archive, &**target, &std::mem::take(&mut rows))?;
                bytes = 0;
            }
        }
    }
    Ok(safe)
}

pub(super) fn retire_node_states(service: &JobService) -> Result<()> {
    let retention = &service.config.node_retention;
    let before = now().saturating_sub(retention.age);
    while [Policy::Delete, Policy::Move].contains(&retention.policy) && !service.bell.is_stopping() {
        let old = service.database.old_node_states(before, STATES_PER_FILE)?;
        if old.is_empty() {
            break;
        }
        retention.target.iter().try_for_each(|place| write_node_states(&*place.objects()?, &old))?;
        for batch in old.chunks(10_000) {
            service.database.delete_node_states(batch)?;
        }
    }
    Ok(())
}
