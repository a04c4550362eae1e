//! Reads and writes the rows that make up a job, within the caller's transaction.
//!
//! A *principal* is the user or program on whose behalf the server acts.

use ccrt_accounts::Principal;
use ccrt_database::{JsonColumn, Result, ServiceError, SqlBuilder, execute, json_column};
use rusqlite::{Connection, Row, params};

use super::conditions::{DURATION, JobVisibility, from_sorted_jobs};
use super::tag_rows::{attach_tag, load_tags_of_jobs};
use crate::filter::{JobCondition, JobFilter, JobOrder, Pagination};
use crate::model::{Job, JobState};

/// Returns the job with this database id. A job that the principal may not see counts as missing.
pub(super) fn load_job(connection: &Connection, principal: &Principal, id: i64) -> Result<Job> {
    let mut jobs = find_jobs(connection, principal, &JobFilter(vec![JobCondition::Ids(vec![id])]))?;
    jobs.pop().ok_or_else(|| ServiceError::Missing(format!("there is no job with the database id {id}")))
}

/// Returns all jobs that the filter passes, with their metadata and the latest start first.
///
/// The filter must not name a footprint that a client has chosen, because restricted metrics aren't hidden here.
pub(crate) fn find_jobs(connection: &Connection, principal: &Principal, filter: &JobFilter) -> Result<Vec<Job>> {
    let visibility = JobVisibility { principal, hidden_metrics: &[] };
    let ids = select_job_ids(connection, visibility, filter, &JobOrder::default(), Pagination::ALL)?;
    let with_meta_data = true;
    load_jobs(connection, principal, &ids, with_meta_data)
}

/// Returns the database ids of one page of jobs, in order.
pub(super) fn select_job_ids(
    connection: &Connection,
    visibility: JobVisibility<'_>,
    filter: &JobFilter,
    order: &JobOrder,
    page: Pagination,
) -> Result<Vec<i64>> {
    let query = SqlBuilder::new("SELECT job.id").append(from_sorted_jobs(visibility, filter, order)?);
    query.limit(page.limit, page.offset).query_column(connection)
}

/// Returns the jobs with these ids in the same order. The principal decides only which of their tags they get.
///
/// Without `with_meta_data`, the metadata has only `jobName`, which spares reading the job's script.
pub(super) fn load_jobs(
    connection: &Connection,
    principal: &Principal,
    ids: &[i64],
    with_meta_data: bool,
) -> Result<Vec<Job>> {
    let plain_columns =
        "SELECT job.id, job_id, cluster, sub_cluster, partition, project, user, state, shared, array_job_id,
            submit_time, start_time, walltime, num_nodes, num_hwthreads, num_acc, smt, requested_memory,
            monitoring_status, energy, footprint, resources, statistics, energy_footprint, ";
    let meta_data = if with_meta_data { ", meta_data" } else { ", iif(name = '', '{}', json_object('jobName', name))" };
    let query = SqlBuilder::new(plain_columns)
        .push(DURATION)
        .push(meta_data)
        .push(" FROM json_each(?) AS wanted CROSS JOIN job ON job.id = wanted.value")
        .push(" CROSS JOIN job_detail ON job_detail.id = job.id")
        .bind(serde_json::to_string(ids)?);
    let mut jobs = query.query_rows(connection, job_from_row)?;

    let mut tags_by_job = load_tags_of_jobs(connection, principal, ids)?;
    for job in &mut jobs {
        job.tags = tags_by_job.remove(&job.id).unwrap_or_default();
    }
    Ok(jobs)
}

/// Converts a row with the columns that [`load_jobs`] selects.
fn job_from_row(row: &Row<'_>) -> rusqlite::Result<Job> {
    Ok(Job {
        id: row.get(0)?,
        job_id: row.get(1)?,
        cluster: row.get(2)?,
        sub_cluster: row.get(3)?,
        partition: row.get(4)?,
        project: row.get(5)?,
        user: row.get(6)?,
        state: row.get(7)?,
        shared: row.get(8)?,
        array_job_id: row.get(9)?,
        submit_time: row.get(10)?,
        start_time: row.get(11)?,
        walltime: row.get(12)?,
        num_nodes: row.get(13)?,
        num_hwthreads: row.get(14)?,
        num_acc: row.get(15)?,
        smt: row.get(16)?,
        requested_memory: row.get(17)?,
        monitoring_status: row.get(18)?,
        energy: row.get(19)?,
        footprint: json_column(row, 20)?,
        resources: json_column(row, 21)?,
        statistics: json_column(row, 22)?,
        energy_footprint: json_column(row, 23)?,
        duration: row.get(24)?,
        meta_data: json_column(row, 25)?,
        ..Job::default()
    })
}

/// Returns the value of the column `duration`. It is 0 for a running job, whose duration each query computes.
fn stored_duration(job: &Job) -> i64 {
    if job.state == JobState::Running { 0 } else { job.duration }
}

/// Inserts a job with its hosts and tags, under its own database id if it has one, and returns the id.
///
/// Returns `None` if a job with the same scheduler's id, cluster and start is there already.
pub(crate) fn insert_job(connection: &Connection, job: &Job) -> Result<Option<i64>> {
    let requested_id = if job.id > 0 { Some(job.id) } else { None };
    let values = params![
        requested_id,
        job.job_id,
        job.cluster,
        job.sub_cluster,
        job.partition,
        job.project,
        job.user,
        job.name(),
        job.state,
        job.shared,
        job.array_job_id,
        job.submit_time,
        job.start_time,
        stored_duration(job),
        job.walltime,
        job.num_nodes,
        job.num_hwthreads,
        job.num_acc,
        job.smt,
        job.requested_memory,
        job.monitoring_status,
        job.energy,
        JsonColumn(&job.footprint),
    ];
    // The last column is `is_retired`, where 0 means that the retention hasn't touched the job.
    let insert = "INSERT INTO job VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0)
        ON CONFLICT (job_id, cluster, start_time) DO NOTHING";
    if execute(connection, insert, values)? == 0 {
        return Ok(None);
    }
    let id = connection.last_insert_rowid();

    let details = params![
        id,
        JsonColumn(&job.resources),
        JsonColumn(&job.statistics),
        JsonColumn(&job.energy_footprint),
        JsonColumn(&job.meta_data),
    ];
    execute(connection, "INSERT INTO job_detail VALUES (?, ?, ?, ?, ?)", details)?;

    for resource in &job.resources {
        let values = (id, &resource.hostname, job.start_time);
        execute(connection, "INSERT OR IGNORE INTO job_host VALUES (?, ?, ?)", values)?;
    }
    for tag in &job.tags {
        attach_tag(connection, id, tag)?;
    }
    Ok(Some(id))
}

/// Writes the fields that can change after a job's start, apart from its tags.
pub(crate) fn update_job(connection: &Connection, job: &Job) -> Result<()> {
    let update = "UPDATE job SET name = ?, state = ?, duration = ?, monitoring_status = ?, energy = ?, footprint = ?
        WHERE id = ?";
    let footprint = JsonColumn(&job.footprint);
    let values = (job.name(), job.state, stored_duration(job), job.monitoring_status, job.energy, footprint, job.id);
    execute(connection, update, values)?;

    let update_details = "UPDATE job_detail SET statistics = ?, energy_footprint = ?, meta_data = ? WHERE id = ?";
    let details = (JsonColumn(&job.statistics), JsonColumn(&job.energy_footprint), JsonColumn(&job.meta_data), job.id);
    execute(connection, update_details, details)?;
    Ok(())
}
