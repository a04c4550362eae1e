//! Copies the jobs, tags and node states of cc-backend's database. `ccrt_database` copies the other tables.
//!
//! cc-backend is ClusterCockpit's server, which this one can replace.
//! Where a value has several column names, cc-backend's versions differ in them.

use ccrt_database::{CcBackendDatabase, CopiedJobTables, Result, execute, first_column, go_json_column};
use ccrt_system::now_in_seconds;
use rusqlite::{Connection, Row};

use super::archive_queue::queue_for_archiving;
use super::job_rows::insert_job;
use super::nodes::{insert_node_state, node_from_row};
use super::tag_rows::attach_tag_by_id;
use crate::model::{Job, JobSharing, JobState, JobTag, monitoring};

/// Selects the links between jobs and tags, without those whose job or tag is gone.
const JOB_TAGS: &str =
    "SELECT job_id, tag_id FROM jobtag WHERE job_id IN (SELECT id FROM job) AND tag_id IN (SELECT id FROM tag)";

/// Selects the node states with the columns that [`node_from_row`] expects.
const NODE_STATES: &str =
    "SELECT node.id, cluster, hostname, subcluster, iif(json_valid(meta_data), meta_data, '{}'), time_stamp,
        node_state, health_state, CAST(coalesce(health_metrics, '') AS TEXT), jobs_running, cpus_allocated,
        memory_allocated, gpus_allocated FROM node JOIN node_state ON node_id = node.id";

pub(super) fn copy_job_tables(source: &CcBackendDatabase<'_>, target: &Connection) -> Result<CopiedJobTables> {
    // Jobs keep their ids. Those in `job_cache` are numbered separately there, and so get new ones.
    let mut jobs = source.copy_table("job", "SELECT * FROM job", |row| {
        copy_job(&Job { id: row.get("id")?, ..job_from_row(row)? }, target)
    })?;
    jobs += source.copy_table("job_cache", "SELECT * FROM job_cache", |row| copy_job(&job_from_row(row)?, target))?;

    let tags = source.copy_table("tag", "SELECT * FROM tag", |row| copy_tag(row, target))?;
    source.copy_table("jobtag", JOB_TAGS, |row| attach_tag_by_id(target, row.get(0)?, row.get(1)?))?;
    source.copy_table("node_state", NODE_STATES, |row| insert_node_state(target, &node_from_row(row)?))?;
    Ok(CopiedJobTables { jobs, tags })
}

/// Inserts a job. cc-backend's archive queue doesn't outlast its stop, so a job that was waiting there enters ours.
fn copy_job(job: &Job, target: &Connection) -> Result<()> {
    let Some(id) = insert_job(target, job)? else { return Ok(()) };
    if job.state != JobState::Running && job.monitoring_status == monitoring::RUNNING_OR_ARCHIVING {
        queue_for_archiving(target, id, now_in_seconds())?;
    }
    Ok(())
}

fn copy_tag(row: &Row<'_>, target: &Connection) -> Result<()> {
    let id: i64 = row.get("id")?;
    let kind: String = row.get("tag_type")?;
    let name: String = row.get("tag_name")?;
    let scope = first_column(row, &["tag_scope"]).unwrap_or_else(|| JobTag::GLOBAL.to_owned());
    execute(target, "INSERT INTO tag VALUES (?, ?, ?, ?)", (id, kind, name, scope))?;
    Ok(())
}

/// Converts a row of `job` or `job_cache`, without its id.
fn job_from_row(row: &Row<'_>) -> Result<Job> {
    // Older versions have the number `exclusive` in place of `shared`.
    let exclusive = || first_column(row, &["exclusive"]).and_then(JobSharing::from_exclusive);
    let text = |columns: &[&str]| first_column(row, columns).unwrap_or_default();
    Ok(Job {
        job_id: row.get("job_id")?,
        cluster: text(&["cluster", "hpc_cluster"]),
        sub_cluster: text(&["subcluster"]),
        partition: text(&["cluster_partition", "partition"]),
        project: text(&["project"]),
        user: text(&["hpc_user", "user"]),
        state: row.get("job_state")?,
        shared: first_column(row, &["shared"]).or_else(exclusive).unwrap_or_default(),
        array_job_id: first_column(row, &["array_job_id"]).unwrap_or_default(),
        submit_time: first_column(row, &["submit_time"]).unwrap_or_default(),
        start_time: row.get("start_time")?,
        duration: first_column(row, &["duration"]).unwrap_or_default(),
        walltime: first_column(row, &["walltime"]).unwrap_or_default(),
        num_nodes: first_column(row, &["num_nodes"]).unwrap_or_default(),
        num_hwthreads: first_column(row, &["num_hwthreads"]).unwrap_or_default(),
        num_acc: first_column(row, &["num_acc"]).unwrap_or_default(),
        smt: first_column(row, &["smt"]).unwrap_or_default(),
        monitoring_status: first_column(row, &["monitoring_status"]).unwrap_or_default(),
        energy: first_column(row, &["energy"]).unwrap_or_default(),
        resources: go_json_column(row, "resources"),
        meta_data: go_json_column(row, "meta_data"),
        footprint: go_json_column(row, "footprint"),
        energy_footprint: go_json_column(row, "energy_footprint"),
        ..Job::default()
    })
}
