//! Tags, and which jobs have them.

use std::collections::HashMap;

use rusqlite::{Connection, Row};

use super::{JobDatabase, jobs, note_change};
use crate::model::MAX_TAGS;
use crate::{JobTag, Result, ServiceError};
use ccrt_accounts::Principal;
use ccrt_database::SqlBuilder;
use ccrt_database::{execute, query_rows};

impl JobDatabase {
    /// The tags that the viewer sees.
    pub fn tags(&self, viewer: &Principal) -> Result<Vec<JobTag>> {
        let all = SqlBuilder::new("SELECT id, type, name, scope FROM tag WHERE ")
            .append(crate::access::visible_tag_condition(viewer));
        self.read(|connection| all.push(" ORDER BY type, name, scope").query_rows(connection, tag_of))
    }

    /// The tags with these ids.
    pub fn tags_by_id(&self, viewer: &Principal, ids: &[i64]) -> Result<Vec<JobTag>> {
        let all = self.tags(viewer)?;
        let find = |id: &i64| all.iter().find(|tag| tag.id == *id).cloned();
        ids.iter()
            .map(|id| find(id).ok_or_else(|| ServiceError::Missing(format!("there is no tag with the id {id}"))))
            .collect()
    }

    /// Makes a tag, unless it exists.
    pub fn create_tag(&self, viewer: &Principal, tag: JobTag) -> Result<JobTag> {
        check(viewer, std::slice::from_ref(&tag))?;
        self.write(|connection| Ok(JobTag { id: create(connection, &tag)?, ..tag }))
    }

    /// Gives a job these tags, and makes those that are new.
    pub fn add_tags(&self, viewer: &Principal, job: i64, tags: &[JobTag]) -> Result<()> {
        self.change_tags(viewer, job, tags, |connection, job, tag| {
            attach(connection, job, tag)?;
            let count: i64 =
                connection.query_one("SELECT count(*) FROM job_tag WHERE job = ?", [job], |row| row.get(0))?;
            (count <= MAX_TAGS as i64)
                .then_some(())
                .ok_or_else(|| ServiceError::invalid("tags", format!("a job may have {MAX_TAGS}")))
        })
    }

    /// Takes tags from a job. They stay for others.
    pub fn remove_tags(&self, viewer: &Principal, job: i64, tags: &[JobTag]) -> Result<()> {
        self.change_tags(viewer, job, tags, |connection, job, tag| {
            execute(connection, "DELETE FROM job_tag WHERE job = ? AND tag = ?", (job, find(connection, tag)?))
                .map(drop)
        })
    }

    fn change_tags(
        &self,
        viewer: &Principal,
        job: i64,
        tags: &[JobTag],
        change: fn(&Connection, i64, &JobTag) -> Result<()>,
    ) -> Result<()> {
        check(viewer, tags)?;
        self.write(|connection| {
            jobs::job(connection, viewer, job)?;
            for tag in tags.iter() {
                change(connection, job, tag)?;
            }
            note_change(connection, job)
        })
    }

    /// Deletes tags, from every job. Returns how many there were.
    pub fn delete_tags(&self, viewer: &Principal, tags: &[JobTag]) -> Result<usize> {
        check(viewer, tags)?;
        let delete = |connection: &Connection, tag| {
            let id = find(connection, tag)?;
            let tagged = query_rows(connection, "SELECT job FROM job_tag WHERE tag = ?", [id], |row| row.get(0))?;
            for job in tagged {
                note_change(connection, job)?;
            }
            execute(connection, "DELETE FROM tag WHERE id = ?", [id])
        };
        self.write(|connection| tags.iter().map(|tag| delete(connection, tag)).sum())
    }
}

fn check(viewer: &Principal, tags: &[JobTag]) -> Result<()> {
    tags.iter()
        .try_for_each(|tag| tag.check().and_then(|()| crate::access::require_writable_tag_scope(viewer, &tag.scope)))
}

fn tag_of(row: &Row<'_>) -> rusqlite::Result<JobTag> {
    Ok(JobTag { id: row.get(0)?, kind: row.get(1)?, name: row.get(2)?, scope: row.get(3)? })
}

pub(super) fn of_jobs(connection: &Connection, viewer: &Principal, jobs: &[i64]) -> Result<HashMap<i64, Vec<JobTag>>> {
    let all =
        SqlBuilder::new("SELECT id, type, name, scope, job FROM job_tag CROSS JOIN tag ON tag.id = job_tag.tag WHERE ");
    let all =
        all.append(SqlBuilder::is_in("job", jobs)).push(" AND ").append(crate::access::visible_tag_condition(viewer));
    let mut by_job = HashMap::<_, Vec<_>>::new();
    for (tag, job) in all.query_rows(connection, |row| Ok((tag_of(row)?, row.get(4)?)))? {
        by_job.entry(job).or_default().push(tag);
    }
    Ok(by_job)
}

fn find(connection: &Connection, tag: &JobTag) -> Result<Option<i64>> {
    let query = "SELECT id FROM tag WHERE type = ? AND name = ? AND scope = ?";
    Ok(query_rows(connection, query, [&tag.kind, &tag.name, &tag.scope], |row| row.get(0))?.pop())
}

fn create(connection: &Connection, tag: &JobTag) -> Result<i64> {
    if let Some(id) = find(connection, tag)? {
        return Ok(id);
    }
    execute(connection, "INSERT INTO tag VALUES (NULL, ?, ?, ?)", [&tag.kind, &tag.name, &tag.scope])?;
    Ok(connection.last_insert_rowid())
}

pub(super) fn attach(connection: &Connection, job: i64, tag: &JobTag) -> Result<()> {
    attach_by_id(connection, job, create(connection, tag)?)
}

pub(super) fn attach_by_id(connection: &Connection, job: i64, tag: i64) -> Result<()> {
    execute(connection, "INSERT OR IGNORE INTO job_tag SELECT id, ?, start_time FROM job WHERE id = ?", [tag, job])
        .map(drop)
}
