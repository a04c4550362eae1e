//! Reads and writes the rows of tags and their links to jobs, within the caller's transaction.
//!
//! Each `job` and `tag_id` here is an id in the database.

use std::collections::HashMap;

use ccrt_accounts::Principal;
use ccrt_database::{Result, SqlBuilder, execute, query_rows};
use rusqlite::{Connection, Row};

use crate::access::visible_tag_condition;
use crate::model::JobTag;

/// Converts a row that starts with the columns `id`, `type`, `name` and `scope`.
pub(super) fn tag_from_row(row: &Row<'_>) -> rusqlite::Result<JobTag> {
    Ok(JobTag { id: row.get(0)?, kind: row.get(1)?, name: row.get(2)?, scope: row.get(3)? })
}

/// Returns the tags that the principal sees, by job. A job without any has no entry.
pub(super) fn load_tags_of_jobs(
    connection: &Connection,
    principal: &Principal,
    jobs: &[i64],
) -> Result<HashMap<i64, Vec<JobTag>>> {
    let select = "SELECT id, type, name, scope, job FROM job_tag CROSS JOIN tag ON tag.id = job_tag.tag WHERE ";
    let query = SqlBuilder::new(select)
        .append(SqlBuilder::is_in("job", jobs))
        .push(" AND ")
        .append(visible_tag_condition(principal));

    let mut tags_by_job = HashMap::<i64, Vec<JobTag>>::new();
    for (tag, job) in query.query_rows(connection, |row| Ok((tag_from_row(row)?, row.get(4)?)))? {
        tags_by_job.entry(job).or_default().push(tag);
    }
    Ok(tags_by_job)
}

/// Returns the id of the stored tag that has the type, name and scope of `tag`.
pub(super) fn find_tag_id(connection: &Connection, tag: &JobTag) -> Result<Option<i64>> {
    let query = "SELECT id FROM tag WHERE type = ? AND name = ? AND scope = ?";
    Ok(query_rows(connection, query, [&tag.kind, &tag.name, &tag.scope], |row| row.get(0))?.pop())
}

/// Returns the id of a tag, and inserts the tag first if it is new.
pub(super) fn find_or_insert_tag(connection: &Connection, tag: &JobTag) -> Result<i64> {
    if let Some(id) = find_tag_id(connection, tag)? {
        return Ok(id);
    }
    execute(connection, "INSERT INTO tag VALUES (NULL, ?, ?, ?)", [&tag.kind, &tag.name, &tag.scope])?;
    Ok(connection.last_insert_rowid())
}

/// Gives a job a tag, and inserts the tag first if it is new.
pub(super) fn attach_tag(connection: &Connection, job: i64, tag: &JobTag) -> Result<()> {
    attach_tag_by_id(connection, job, find_or_insert_tag(connection, tag)?)
}

/// Gives a job a stored tag, unless the job has it already.
pub(super) fn attach_tag_by_id(connection: &Connection, job: i64, tag_id: i64) -> Result<()> {
    execute(connection, "INSERT OR IGNORE INTO job_tag SELECT id, ?, start_time FROM job WHERE id = ?", [tag_id, job])?;
    Ok(())
}
