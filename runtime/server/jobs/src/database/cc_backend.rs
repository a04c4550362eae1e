//! Copies the jobs, tags and node states of cc-backend's database. `ccrt_database` copies the other tables.

use ccrt_database::{CcBackendDatabase, CopiedJobTables, execute, first_column, go_json_column};
use rusqlite::{Connection, Row};

use super::{enqueue, insert_job, nodes, tags};
use crate::{Job, JobState, JobTag, Result, Shared, monitoring};

pub(super) fn copy_job_tables(source: &CcBackendDatabase<'_>, target: &Connection) -> Result<CopiedJobTables> {
    let mut jobs = source
        .copy_table("job", "SELECT * FROM job", |row| copy_job(target, Job { id: row.get("id")?, ..job_of(row)? }))?;
    jobs += source.copy_table("job_cache", "SELECT * FROM job_cache", |row| copy_job(target, job_of(row)?))?;
    let tags = source.copy_table("tag", "SELECT * FROM tag", |row| {
        let scope = first_column(row, &["tag_scope"]).unwrap_or_else(|| JobTag::GLOBAL.to_owned());
        let id: i64 = row.get("id")?;
        let kind: String = row.get("tag_type")?;
        let name: String = row.get("tag_name")?;
        execute(target, "INSERT INTO tag VALUES (?, ?, ?, ?)", (id, kind, name, scope)).map(drop)
    })?;
    let tagged =
        "SELECT job_id, tag_id FROM jobtag WHERE job_id IN (SELECT id FROM job) AND tag_id IN (SELECT id FROM tag)";
    source.copy_table("jobtag", tagged, |row| tags::attach_by_id(target, row.get(0)?, row.get(1)?))?;
    let states =
        "SELECT node.id, cluster, hostname, subcluster, iif(json_valid(meta_data), meta_data, '{}'), time_stamp,
        node_state, health_state, CAST(coalesce(health_metrics, '') AS TEXT), jobs_running, cpus_allocated,
        memory_allocated, gpus_allocated FROM node JOIN node_state ON node_id = node.id";
    source.copy_table("node_state", states, |row| nodes::insert(target, &nodes::node_of(row)?))?;
    Ok(CopiedJobTables { jobs, tags })
}

fn job_of(row: &Row<'_>) -> Result<Job> {
    let exclusive = || first_column(row, &["exclusive"]).and_then(Shared::from_exclusive);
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

/// cc-backend's queue doesn't outlast its stop, so the jobs that it had there enter ours.
fn copy_job(ours: &Connection, job: Job) -> Result<()> {
    let is_waiting = job.state != JobState::Running && job.monitoring_status == monitoring::RUNNING_OR_ARCHIVING;
    insert_job(ours, &job)?.filter(|_| is_waiting).map_or(Ok(()), |id| enqueue(ours, id, crate::now()))
}
