//! Starts, stops and edits jobs.
//!
//! A *principal* is the user or program on whose behalf the server acts. A *run* is one execution of a job; a requeued
//! job has several with the same id.

use std::collections::BTreeMap;

use ccrt_accounts::Principal;
use ccrt_database::{Result, ServiceError, check_required_text};
use ccrt_system::now_in_seconds;
use rusqlite::Connection;
use serde::Deserialize;

use super::JobService;
use crate::access::require_writable_tag_scope;
use crate::database::{find_jobs, insert_job, queue_for_archiving, queue_metadata_update, update_job};
use crate::filter::{JobCondition, JobFilter, JobOrder, NumberField, Pagination, TextField};
use crate::model::{Job, JobState, check_time, monitoring};

/// The shortest time after which a scheduler is expected to give a job's id to a different job.
const MIN_ID_REUSE_SECONDS: i64 = 86_400;

const MAX_META_DATA_BYTES: usize = 16 << 20;

/// The fields by which an API request names a job when the client doesn't know the job's id in the database.
///
/// A field that is `None` matches any job.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct JobKey {
    /// The scheduler's id of the job.
    pub job_id: Option<i64>,
    /// The name of the job's cluster.
    pub cluster: Option<String>,
    /// The time of the job's start, in seconds since 1970.
    pub start_time: Option<i64>,
}

impl JobKey {
    fn to_filter(&self) -> JobFilter {
        let mut filter = JobFilter::default();
        if let Some(time) = self.start_time {
            filter = filter.and(JobCondition::AtLeast(NumberField::StartTime, time as f64));
            filter = filter.and(JobCondition::AtMost(NumberField::StartTime, time as f64));
        }
        if let Some(job_id) = self.job_id {
            filter = filter.and_equals(TextField::JobId, &job_id.to_string());
        }
        if let Some(cluster) = &self.cluster {
            filter = filter.and_equals(TextField::Cluster, cluster);
        }
        filter
    }

    fn require_job_id(&self) -> Result<()> {
        if self.job_id.is_none() {
            return Err(ServiceError::invalid("jobId", "this field is required"));
        }
        Ok(())
    }
}

/// The body of a request that stops a job. Its first three fields are those of a [`JobKey`].
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct StopJobRequest {
    job_id: Option<i64>,
    cluster: Option<String>,
    start_time: Option<i64>,
    /// The time of the job's end, in seconds since 1970.
    stop_time: i64,
    /// The job's final state. `None` means `completed`.
    job_state: Option<JobState>,
}

impl JobService {
    /// Records that a job has started, and returns its id in the database.
    pub fn start_job(&self, principal: &Principal, mut job: Job) -> Result<i64> {
        principal.require_operator()?;
        for tag in &job.tags {
            require_writable_tag_scope(principal, &tag.scope)?;
        }
        let sub_cluster = self.clusters.sub_cluster_of_job(&job)?;
        job.sub_cluster.clone_from(&sub_cluster.name);
        job.monitoring_status = job.monitoring_status.min(monitoring::RUNNING_OR_ARCHIVING);

        let key = JobKey { job_id: Some(job.job_id), cluster: Some(job.cluster.clone()), start_time: None };
        self.database.sqlite.write(|writer| {
            let earlier_runs = find_jobs(writer, principal, &key.to_filter())?;
            if let Some(earlier) = earlier_runs.iter().find(|earlier| is_duplicate_start(&job, earlier)) {
                return Err(duplicate_error(earlier.id));
            }
            let unknown_id = 0;
            insert_job(writer, &job)?.ok_or_else(|| duplicate_error(unknown_id))
        })
    }

    /// Records that a job has stopped, queues it for the archive, and returns it.
    ///
    /// `id` is the job's id in the database. Without it, the request must have the scheduler's id.
    pub fn stop_job(&self, principal: &Principal, id: Option<i64>, request: StopJobRequest) -> Result<Job> {
        principal.require_operator()?;
        let key = JobKey { job_id: request.job_id, cluster: request.cluster, start_time: request.start_time };
        let mut filter = key.to_filter();
        match id {
            Some(id) => filter = filter.and(JobCondition::Ids(vec![id])),
            None => key.require_job_id()?,
        }

        check_time("stopTime", request.stop_time)?;
        let final_state = request.job_state.unwrap_or(JobState::Completed);
        if final_state == JobState::Running {
            return Err(ServiceError::invalid("jobState", "a job that stops can't be running"));
        }

        let job = self.database.sqlite.write(|writer| {
            let mut job = choose_run(find_jobs(writer, principal, &filter)?)?;
            self.end_job(writer, &mut job, request.stop_time, final_state)?;
            update_job(writer, &job)?;
            Ok(job)
        })?;
        self.worker_signal.notify();
        Ok(job)
    }

    /// Sets a running job's duration and final state, and queues it for the archive. The caller writes the job back.
    pub(crate) fn end_job(&self, writer: &Connection, job: &mut Job, stop_time: i64, state: JobState) -> Result<()> {
        if job.state != JobState::Running {
            let message = format!("job {} has already been stopped, as {}", job.job_id, job.state);
            return Err(ServiceError::Conflict(message));
        }
        if stop_time < job.start_time {
            return Err(ServiceError::invalid("stopTime", format!("it is before the startTime {}", job.start_time)));
        }
        job.duration = stop_time - job.start_time;
        job.state = state;

        if job.monitoring_status != monitoring::DISABLED {
            let due = stop_time.min(now_in_seconds()).saturating_add_unsigned(self.config.archive_delay.as_secs());
            queue_for_archiving(writer, job.id, due)?;
        }
        Ok(())
    }

    /// Returns the database id of the job that a scheduler would mean by `key`.
    pub fn find_job_id(&self, principal: &Principal, key: &JobKey) -> Result<i64> {
        key.require_job_id()?;
        let with_meta_data = false;
        let runs =
            self.database.jobs(principal, &key.to_filter(), &JobOrder::default(), Pagination::ALL, with_meta_data)?;
        Ok(choose_run(runs)?.id)
    }

    /// Sets entries of a job's metadata and keeps the others. Returns the changed job.
    pub fn edit_meta_data(&self, principal: &Principal, id: i64, entries: BTreeMap<String, String>) -> Result<Job> {
        principal.require_operator()?;
        for key in entries.keys() {
            check_required_text("key", key)?;
        }
        self.database.change_job(principal, id, |job, writer| {
            job.meta_data.extend(entries);
            let bytes: usize = job.meta_data.iter().map(|(key, value)| key.len() + value.len()).sum();
            if bytes > MAX_META_DATA_BYTES {
                return Err(ServiceError::invalid("value", "a job's metadata may have 16 MiB"));
            }
            queue_metadata_update(writer, id)
        })
    }
}

/// Chooses among the jobs that match a [`JobKey`], latest first: the one that still runs, or else the latest.
fn choose_run(mut runs: Vec<Job>) -> Result<Job> {
    if runs.iter().any(|run| run.state == JobState::Running) {
        runs.retain(|run| run.state == JobState::Running);
    }
    if runs.iter().any(|run| run.cluster != runs[0].cluster) {
        return Err(ServiceError::invalid("cluster", "several clusters have a job with this jobId"));
    }
    runs.into_iter().next().ok_or_else(|| ServiceError::Missing("there is no such job".into()))
}

/// Returns whether the start of `new` reports the same run as `earlier`, which has the same id and cluster.
///
/// A requeued job keeps its id, so a start after the end of the earlier run is a new run.
fn is_duplicate_start(new: &Job, earlier: &Job) -> bool {
    let is_requeued = earlier.state != JobState::Running
        && new.start_time >= earlier.end_time()
        && new.start_time > earlier.start_time;
    !is_requeued && (new.start_time - earlier.start_time).abs() < MIN_ID_REUSE_SECONDS
}

fn duplicate_error(id: i64) -> ServiceError {
    ServiceError::Conflict(format!("a job with this jobId and cluster already exists, with the database id {id}"))
}
