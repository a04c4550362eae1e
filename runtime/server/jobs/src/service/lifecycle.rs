//! Starts, stops and edits jobs.

use std::collections::BTreeMap;

use rusqlite::Connection;
use serde::Deserialize;

use super::JobService;
use crate::database::{enqueue, find_jobs, insert_job, note_change, update_job};
use crate::model::check_time;
use crate::{
    Job, JobCondition, JobFilter, JobOrder, JobState, NumberField, Pagination, Result, ServiceError, TextField,
    monitoring,
};
use ccrt_accounts::Principal;

/// A scheduler doesn't give an id to another job sooner than this.
const DAY: i64 = 86_400;

const MAX_META_DATA_BYTES: usize = 16 << 20;

/// Names a job as its scheduler does.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[expect(missing_docs, reason = "they are a job's fields")]
pub struct JobKey {
    pub job_id: Option<i64>,
    pub cluster: Option<String>,
    pub start_time: Option<i64>,
}

/// The body of a stop.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct StopJobRequest {
    job_id: Option<i64>,
    cluster: Option<String>,
    start_time: Option<i64>,
    stop_time: i64,
    job_state: Option<JobState>,
}

impl JobKey {
    fn filter(&self) -> JobFilter {
        let exactly = |field: NumberField, value: i64| {
            [JobCondition::AtLeast(field.clone(), value as f64), JobCondition::AtMost(field, value as f64)]
        };
        let mut filter =
            JobFilter(self.start_time.into_iter().flat_map(|time| exactly(NumberField::StartTime, time)).collect());
        filter = self.job_id.iter().fold(filter, |filter, id| filter.with(TextField::JobId, &id.to_string()));
        self.cluster.iter().fold(filter, |filter, cluster| filter.with(TextField::Cluster, cluster))
    }

    /// Of several runs, the one that still runs, or else the latest.
    fn choose(&self, mut jobs: Vec<Job>) -> Result<Job> {
        if jobs.iter().any(|job| job.state == JobState::Running) {
            jobs.retain(|job| job.state == JobState::Running);
        }
        if jobs.iter().any(|job| job.cluster != jobs[0].cluster) {
            return Err(ServiceError::invalid("cluster", "several clusters have a job with this jobId"));
        }
        jobs.into_iter().next().ok_or_else(|| ServiceError::Missing("there is no such job".into()))
    }

    fn require_id(&self) -> Result<()> {
        self.job_id.map(drop).ok_or_else(|| ServiceError::invalid("jobId", "this field is required"))
    }
}

/// A requeued job keeps its id, so a start after the end of the last run is a new run.
fn repeats(new: &Job, old: &Job) -> bool {
    let follows = old.state != JobState::Running && new.start_time >= old.end_time() && new.start_time > old.start_time;
    (new.start_time - old.start_time).abs() < DAY && !follows
}

impl JobService {
    /// Records that a job has started. Returns its id in the database.
    pub fn start(&self, viewer: &Principal, mut job: Job) -> Result<i64> {
        viewer.require_operator()?;
        for tag in &job.tags {
            crate::access::require_writable_tag_scope(viewer, &tag.scope)?;
        }
        job.sub_cluster.clone_from(&self.clusters.of_job(&job)?.name);
        job.monitoring_status = job.monitoring_status.min(monitoring::RUNNING_OR_ARCHIVING);
        let key = JobKey { job_id: Some(job.job_id), cluster: Some(job.cluster.clone()), start_time: None };
        self.database.write(|connection| {
            let earlier = find_jobs(connection, viewer, &key.filter())?.into_iter().find(|old| repeats(&job, old));
            let inserted = if earlier.is_none() { insert_job(connection, &job)? } else { None };
            inserted.ok_or_else(|| {
                let id = earlier.map_or(0, |old| old.id);
                ServiceError::Conflict(format!(
                    "a job with this jobId and cluster already exists, with the database id {id}"
                ))
            })
        })
    }

    /// Records that a job has stopped, and queues it for the archive. `id` is that of the database.
    pub fn stop(&self, viewer: &Principal, id: Option<i64>, stop: StopJobRequest) -> Result<Job> {
        viewer.require_operator()?;
        let StopJobRequest { job_id, cluster, start_time, stop_time, job_state } = stop;
        let key = JobKey { job_id, cluster, start_time };
        let state = job_state.unwrap_or(JobState::Completed);
        id.map_or_else(|| key.require_id(), |_| Ok(()))?;
        check_time("stopTime", stop_time)?;
        if state == JobState::Running {
            return Err(ServiceError::invalid("jobState", "a job that stops can't be running"));
        }
        let filter = id.into_iter().fold(key.filter(), |filter, id| filter.and(JobCondition::Ids(vec![id])));
        let job = self.database.write(|connection| {
            let mut job = key.choose(find_jobs(connection, viewer, &filter)?)?;
            self.end(connection, &mut job, stop_time, state)?;
            update_job(connection, &job).map(|()| job)
        })?;
        self.bell.ring();
        Ok(job)
    }

    pub(crate) fn end(&self, connection: &Connection, job: &mut Job, time: i64, state: JobState) -> Result<()> {
        if job.state != JobState::Running {
            return Err(ServiceError::Conflict(format!(
                "job {} has already been stopped, as {}",
                job.job_id, job.state
            )));
        } else if time < job.start_time {
            return Err(ServiceError::invalid("stopTime", format!("it is before the startTime {}", job.start_time)));
        }
        job.duration = time - job.start_time;
        job.state = state;
        let due = time.min(crate::now()).saturating_add_unsigned(self.config.archive_delay.as_secs());
        if job.monitoring_status == monitoring::DISABLED { Ok(()) } else { enqueue(connection, job.id, due) }
    }

    /// The database's id of the job that a scheduler would mean.
    pub fn find(&self, viewer: &Principal, key: &JobKey) -> Result<i64> {
        key.require_id()?;
        Ok(key.choose(self.database.jobs(viewer, &key.filter(), &JobOrder::default(), Pagination::ALL, false)?)?.id)
    }

    /// Sets entries of a job's metadata, and keeps the others.
    pub fn edit_meta_data(&self, viewer: &Principal, id: i64, entries: BTreeMap<String, String>) -> Result<Job> {
        viewer.require_operator()?;
        for key in entries.keys() {
            ccrt_database::check_required_text("key", key)?;
        }
        self.database.change_job(viewer, id, |job, connection| {
            job.meta_data.extend(entries);
            if job.meta_data.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>() > MAX_META_DATA_BYTES {
                return Err(ServiceError::invalid("value", "a job's metadata may have 16 MiB"));
            }
            note_change(connection, id)
        })
    }
}
