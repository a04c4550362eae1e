//! Copies cc-backend's database. Columns are found by name, since its versions differ in them.

use std::path::Path;

use rusqlite::types::FromSql;
use rusqlite::{Connection, OpenFlags, Row};
use serde::de::DeserializeOwned;

use super::sql::execute;
use super::{Source, User, enqueue, insert_job, nodes, users};
use crate::{Job, JobState, Result, Role, Shared, json, monitoring};

fn open(path: &Path) -> rusqlite::Result<Connection> {
    Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)
}

pub(super) fn is_theirs(path: &Path) -> bool {
    open(path).and_then(|theirs| theirs.table_exists(None, "schema_migrations")).unwrap_or(false)
}

pub(super) fn import(path: &Path, ours: &Connection) -> Result<()> {
    tracing::info!("copying cc-backend's database {}, which stays as it is", path.display());
    let mut theirs = open(path)?;
    let theirs = theirs.transaction()?;
    let copy = |table: &str, query: &str, take: &dyn Fn(&Row<'_>) -> Result<()>| {
        let mut count = 0;
        if theirs.table_exists(None, table)? {
            let mut statement = theirs.prepare(query)?;
            let mut rows = statement.query([])?;
            while let Some(row) = rows.next()? {
                take(row).map_err(|error| error.about(format_args!("row {} of {table}", count + 1)))?;
                count += 1;
            }
        }
        Ok::<u64, crate::JobError>(count)
    };
    let mut jobs = copy("job", "SELECT * FROM job", &|row| copy_job(ours, Job { id: row.get("id")?, ..job_of(row)? }))?;
    jobs += copy("job_cache", "SELECT * FROM job_cache", &|row| copy_job(ours, job_of(row)?))?;
    let tags = copy("tag", "SELECT * FROM tag", &|row| {
        let scope = first(row, &["tag_scope"]).unwrap_or_else(|| crate::JobTag::GLOBAL.to_owned());
        let id: i64 = row.get("id")?;
        let kind: String = row.get("tag_type")?;
        let name: String = row.get("tag_name")?;
        execute(ours, "INSERT INTO tag VALUES (?, ?, ?, ?)", (id, kind, name, scope)).map(drop)
    })?;
    let tagged =
        "SELECT job_id, tag_id FROM jobtag WHERE job_id IN (SELECT id FROM job) AND tag_id IN (SELECT id FROM tag)";
    copy("jobtag", tagged, &|row| super::tags::attach_by_id(ours, row.get(0)?, row.get(1)?))?;
    let users = copy("hpc_user", "SELECT * FROM hpc_user", &|row| copy_user(ours, row))?
        + copy("user", "SELECT * FROM user", &|row| copy_user(ours, row))?;
    copy("configuration", "SELECT username, confkey, value FROM configuration WHERE value NOTNULL", &|row| {
        execute(ours, "INSERT OR IGNORE INTO setting VALUES (?, ?, ?)", <(String, String, String)>::try_from(row)?)
            .map(drop)
    })?;
    let states =
        "SELECT node.id, cluster, hostname, subcluster, iif(json_valid(meta_data), meta_data, '{}'), time_stamp,
        node_state, health_state, CAST(coalesce(health_metrics, '') AS TEXT), jobs_running, cpus_allocated,
        memory_allocated, gpus_allocated FROM node JOIN node_state ON node_id = node.id";
    copy("node_state", states, &|row| nodes::insert(ours, &nodes::node_of(row)?))?;
    tracing::info!("copied {jobs} jobs, {tags} tags and {users} users");
    Ok(())
}

/// The first of these columns that the row has, and that isn't null.
fn first<T: FromSql>(row: &Row<'_>, columns: &[&str]) -> Option<T> {
    columns.iter().find_map(|column| row.get(*column).ok())
}

/// Go stores JSON as text or as a blob.
fn json_in<T: DeserializeOwned + Default>(row: &Row<'_>, column: &str) -> T {
    let text =
        row.get_ref(column).ok().and_then(|value| value.as_bytes().ok()).filter(|text| !matches!(*text, b"" | b"null"));
    let parsed = text.map(|text| {
        json::value_of(text).and_then(|mut value| {
            json::remove_absent(&mut value, 0);
            Ok(serde_json::from_value(value)?)
        })
    });
    let warn = |error| {
        tracing::warn!("leaving out {column} of the row {}: {error}", first::<i64>(row, &["id"]).unwrap_or_default());
        T::default()
    };
    parsed.map(|parsed| parsed.unwrap_or_else(warn)).unwrap_or_default()
}

fn job_of(row: &Row<'_>) -> Result<Job> {
    let exclusive = || first(row, &["exclusive"]).and_then(Shared::from_exclusive);
    let text = |columns: &[&str]| first(row, columns).unwrap_or_default();
    Ok(Job {
        job_id: row.get("job_id")?,
        cluster: text(&["cluster", "hpc_cluster"]),
        sub_cluster: text(&["subcluster"]),
        partition: text(&["cluster_partition", "partition"]),
        project: text(&["project"]),
        user: text(&["hpc_user", "user"]),
        state: row.get("job_state")?,
        shared: first(row, &["shared"]).or_else(exclusive).unwrap_or_default(),
        array_job_id: first(row, &["array_job_id"]).unwrap_or_default(),
        submit_time: first(row, &["submit_time"]).unwrap_or_default(),
        start_time: row.get("start_time")?,
        duration: first(row, &["duration"]).unwrap_or_default(),
        walltime: first(row, &["walltime"]).unwrap_or_default(),
        num_nodes: first(row, &["num_nodes"]).unwrap_or_default(),
        num_hwthreads: first(row, &["num_hwthreads"]).unwrap_or_default(),
        num_acc: first(row, &["num_acc"]).unwrap_or_default(),
        smt: first(row, &["smt"]).unwrap_or_default(),
        monitoring_status: first(row, &["monitoring_status"]).unwrap_or_default(),
        energy: first(row, &["energy"]).unwrap_or_default(),
        resources: json_in(row, "resources"),
        meta_data: json_in(row, "meta_data"),
        footprint: json_in(row, "footprint"),
        energy_footprint: json_in(row, "energy_footprint"),
        ..Job::default()
    })
}

/// cc-backend's queue doesn't outlast its stop, so the jobs that it had there enter ours.
fn copy_job(ours: &Connection, job: Job) -> Result<()> {
    let is_waiting = job.state != JobState::Running && job.monitoring_status == monitoring::RUNNING_OR_ARCHIVING;
    insert_job(ours, &job)?.filter(|_| is_waiting).map_or(Ok(()), |id| enqueue(ours, id, crate::now()))
}

fn copy_user(ours: &Connection, row: &Row<'_>) -> Result<()> {
    let text = |column| first::<String>(row, &[column]).unwrap_or_default();
    let source = first::<u8>(row, &["ldap"]).and_then(|number| Source::ALL.get(usize::from(number)));
    let user = User {
        username: text("username"),
        name: text("name"),
        email: text("email"),
        roles: Role::known(json_in::<Vec<String>>(row, "roles")),
        projects: json_in::<Vec<String>>(row, "projects").into_iter().filter(|project| !project.is_empty()).collect(),
        source: source.copied().unwrap_or_default(),
    };
    users::insert(ours, &user, &text("password")).map(drop)
}
