//! Reads and writes jobs.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::{Connection, Row, params};

use super::conditions::{DURATION, Sight, sorted_jobs, visible_jobs};
use super::{JobDatabase, tags};
use crate::{Job, JobCondition, JobFilter, JobOrder, JobState, Pagination, Result, RetentionAction, ServiceError};
use ccrt_accounts::Principal;
use ccrt_database::SqlBuilder;
use ccrt_database::{JsonColumn, execute, json_column};

/// Others can write between two such batches.
const DELETIONS_PER_BATCH: i64 = 2000;

impl JobDatabase {
    /// A page of jobs. Without `with_meta_data`, they have only the job's name in there.
    pub fn jobs(
        &self,
        viewer: &Principal,
        filter: &JobFilter,
        order: &JobOrder,
        page: Pagination,
        with_meta_data: bool,
    ) -> Result<Vec<Job>> {
        self.read(|connection| {
            load(connection, viewer, &ids(connection, self.sight(viewer), filter, order, page)?, with_meta_data)
        })
    }

    /// The job with this id.
    pub fn job(&self, viewer: &Principal, id: i64) -> Result<Job> {
        self.read(|connection| job(connection, viewer, id))
    }

    /// How many jobs there are, up to `limit`.
    pub fn count_jobs(&self, viewer: &Principal, filter: &JobFilter, limit: i64) -> Result<i64> {
        let jobs = SqlBuilder::new("SELECT count(*) FROM (SELECT 1").append(visible_jobs(self.sight(viewer), filter)?);
        self.read(|connection| {
            Ok(jobs.limit(Pagination::first(limit).limit, 0).push(")").query_column(connection)?.pop().unwrap_or(0))
        })
    }

    /// The partitions that jobs have used.
    pub fn partitions(&self, viewer: &Principal, filter: &JobFilter) -> Result<Vec<String>> {
        let all = SqlBuilder::new("SELECT DISTINCT partition").append(visible_jobs(self.sight(viewer), filter)?);
        self.read(|connection| all.push(" AND partition != '' ORDER BY 1").query_column(connection))
    }

    /// By cluster, the hosts of the jobs that began before `time` and that run or wait for their archive.
    pub fn used_nodes(&self, viewer: &Principal, time: i64) -> Result<BTreeMap<String, BTreeSet<String>>> {
        viewer.require_staff()?;
        let hosts = SqlBuilder::new(
            "SELECT cluster, host FROM job JOIN job_host ON job_host.job = job.id WHERE +start_time < ? AND job.id IN
                (SELECT id FROM job WHERE state = 'running' UNION SELECT job FROM archive_queue WHERE needs_data)",
        );
        let mut used = BTreeMap::<_, BTreeSet<_>>::new();
        for (cluster, host) in self.read(|reader| hosts.bind(time).query_rows(reader, |row| <(_, _)>::try_from(row)))? {
            used.entry(cluster).or_default().insert(host);
        }
        Ok(used)
    }

    /// Deletes jobs from the database, and not from the archive. Returns how many.
    pub fn delete_jobs(&self, viewer: &Principal, filter: &JobFilter) -> Result<usize> {
        viewer.require_operator()?;
        let doomed =
            self.read(|connection| ids(connection, self.sight(viewer), filter, &JobOrder::default(), Pagination::ALL))?;
        let delete = |batch: &[i64]| {
            let sql = "DELETE FROM job WHERE id IN (SELECT value FROM json_each(?))";
            self.write(|connection| execute(connection, sql, [JsonColumn(batch)]))
        };
        doomed.chunks(DELETIONS_PER_BATCH as usize).map(delete).sum()
    }

    pub(crate) fn mark_retired(&self, ids: &[i64], step: RetentionAction) -> Result<()> {
        let sql = "UPDATE job SET is_retired = ? WHERE id IN (SELECT value FROM json_each(?))";
        self.write(|connection| execute(connection, sql, (step as i64, JsonColumn(ids))).map(drop))
    }

    /// Changes a job as it is now, and returns the result. `change` can add to the transaction.
    pub(crate) fn change_job(
        &self,
        viewer: &Principal,
        id: i64,
        change: impl FnOnce(&mut Job, &Connection) -> Result<()>,
    ) -> Result<Job> {
        self.write(|connection| {
            let mut job = job(connection, viewer, id)?;
            change(&mut job, connection)?;
            update_job(connection, &job).map(|()| job)
        })
    }
}

pub(super) fn job(connection: &Connection, viewer: &Principal, id: i64) -> Result<Job> {
    let found = find_jobs(connection, viewer, &JobFilter(vec![JobCondition::Ids(vec![id])]))?.pop();
    found.ok_or_else(|| ServiceError::Missing(format!("there is no job with the database id {id}")))
}

/// The newest first. The filter is the service's own, and names no footprint.
pub(crate) fn find_jobs(connection: &Connection, viewer: &Principal, filter: &JobFilter) -> Result<Vec<Job>> {
    load(
        connection,
        viewer,
        &ids(connection, Sight { viewer, hidden: &[] }, filter, &JobOrder::default(), Pagination::ALL)?,
        true,
    )
}

fn ids(
    connection: &Connection,
    sight: Sight<'_>,
    filter: &JobFilter,
    order: &JobOrder,
    page: Pagination,
) -> Result<Vec<i64>> {
    SqlBuilder::new("SELECT job.id")
        .append(sorted_jobs(sight, filter, order)?)
        .limit(page.limit, page.offset)
        .query_column(connection)
}

fn load(connection: &Connection, viewer: &Principal, ids: &[i64], with_meta_data: bool) -> Result<Vec<Job>> {
    let all = SqlBuilder::new(
        "SELECT job.id, job_id, cluster, sub_cluster, partition, project, user, state, shared, array_job_id,
            submit_time, start_time, walltime, num_nodes, num_hwthreads, num_acc, smt, requested_memory,
            monitoring_status, energy, footprint, resources, statistics, energy_footprint, ",
    );
    let all = all.push(DURATION).push(if with_meta_data {
        ", meta_data"
    } else {
        ", iif(name = '', '{}', json_object('jobName', name))"
    });
    let all = all.push(" FROM json_each(?) AS wanted CROSS JOIN job ON job.id = wanted.value");
    let all = all.push(" CROSS JOIN job_detail ON job_detail.id = job.id").bind(serde_json::to_string(ids)?);
    let mut jobs = all.query_rows(connection, job_of)?;
    let mut tags = tags::of_jobs(connection, viewer, ids)?;
    for job in jobs.iter_mut() {
        job.tags = tags.remove(&job.id).unwrap_or_default();
    }
    Ok(jobs)
}

fn job_of(row: &Row<'_>) -> rusqlite::Result<Job> {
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

fn stored_duration(job: &Job) -> i64 {
    if job.state == JobState::Running { 0 } else { job.duration }
}

/// Adds a job with its tags, under its own id if it has one. Returns the id, unless the job is there already.
pub(crate) fn insert_job(connection: &Connection, job: &Job) -> Result<Option<i64>> {
    let values = params![
        Some(job.id).filter(|&id| id > 0),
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
    let insert = "INSERT INTO job VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0)
        ON CONFLICT (job_id, cluster, start_time) DO NOTHING";
    if execute(connection, insert, values)? == 0 {
        return Ok(None);
    }
    let id = connection.last_insert_rowid();
    let details = (
        id,
        JsonColumn(&job.resources),
        JsonColumn(&job.statistics),
        JsonColumn(&job.energy_footprint),
        JsonColumn(&job.meta_data),
    );
    execute(connection, "INSERT INTO job_detail VALUES (?, ?, ?, ?, ?)", details)?;
    for resource in &job.resources {
        execute(
            connection,
            "INSERT OR IGNORE INTO job_host VALUES (?, ?, ?)",
            (id, &resource.hostname, job.start_time),
        )?;
    }
    for tag in &job.tags {
        tags::attach(connection, id, tag)?;
    }
    Ok(Some(id))
}

/// Writes what can change in a job's life, apart from its tags.
pub(crate) fn update_job(connection: &Connection, job: &Job) -> Result<()> {
    execute(
        connection,
        "UPDATE job SET name = ?, state = ?, duration = ?, monitoring_status = ?, energy = ?, footprint = ? WHERE id = ?",
        (
            job.name(),
            job.state,
            stored_duration(job),
            job.monitoring_status,
            job.energy,
            JsonColumn(&job.footprint),
            job.id,
        ),
    )?;
    let details = (JsonColumn(&job.statistics), JsonColumn(&job.energy_footprint), JsonColumn(&job.meta_data), job.id);
    let update = "UPDATE job_detail SET statistics = ?, energy_footprint = ?, meta_data = ? WHERE id = ?";
    execute(connection, update, details).map(drop)
}
