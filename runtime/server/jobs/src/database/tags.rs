//! Lists, creates and deletes tags, and gives them to jobs.
//!
//! A *principal* is the user or program on whose behalf the server acts. A tag's *scope* says who sees it: everyone,
//! staff, or one user.

use ccrt_accounts::Principal;
use ccrt_database::{Result, ServiceError, SqlBuilder, execute, query_rows};
use rusqlite::Connection;

use super::JobDatabase;
use super::archive_queue::queue_metadata_update;
use super::job_rows::load_job;
use super::tag_rows::{attach_tag, find_or_insert_tag, find_tag_id, tag_from_row};
use crate::access::{require_writable_tag_scope, visible_tag_condition};
use crate::model::{JobTag, MAX_TAGS_PER_JOB};

impl JobDatabase {
    /// Returns the tags that the principal sees, sorted by type, name and scope.
    pub fn tags(&self, principal: &Principal) -> Result<Vec<JobTag>> {
        let query = SqlBuilder::new("SELECT id, type, name, scope FROM tag WHERE ")
            .append(visible_tag_condition(principal))
            .push(" ORDER BY type, name, scope");
        self.sqlite.read(|reader| query.query_rows(reader, tag_from_row))
    }

    /// Returns the tags with these ids. A tag that the principal may not see counts as missing.
    pub fn tags_by_id(&self, principal: &Principal, ids: &[i64]) -> Result<Vec<JobTag>> {
        let visible_tags = self.tags(principal)?;
        let mut tags = Vec::new();
        for &id in ids {
            let Some(tag) = visible_tags.iter().find(|tag| tag.id == id) else {
                return Err(ServiceError::Missing(format!("there is no tag with the id {id}")));
            };
            tags.push(tag.clone());
        }
        Ok(tags)
    }

    /// Creates a tag unless it exists, and returns the tag with its id.
    pub fn create_tag(&self, principal: &Principal, tag: JobTag) -> Result<JobTag> {
        check_writable(principal, std::slice::from_ref(&tag))?;
        let id = self.sqlite.write(|writer| find_or_insert_tag(writer, &tag))?;
        Ok(JobTag { id, ..tag })
    }

    /// Gives these tags to the job with the database id `job`, and creates those that are new.
    pub fn add_tags(&self, principal: &Principal, job: i64, tags: &[JobTag]) -> Result<()> {
        self.change_tags_of_job(principal, job, tags, attach_within_limit)
    }

    /// Takes these tags from the job with the database id `job`. The tags stay for other jobs.
    pub fn remove_tags(&self, principal: &Principal, job: i64, tags: &[JobTag]) -> Result<()> {
        self.change_tags_of_job(principal, job, tags, detach_tag)
    }

    /// Applies `change` to the job and each tag in one transaction, if the principal sees the job.
    fn change_tags_of_job(
        &self,
        principal: &Principal,
        job: i64,
        tags: &[JobTag],
        change: fn(&Connection, i64, &JobTag) -> Result<()>,
    ) -> Result<()> {
        check_writable(principal, tags)?;
        self.sqlite.write(|writer| {
            load_job(writer, principal, job)?;
            for tag in tags {
                change(writer, job, tag)?;
            }
            queue_metadata_update(writer, job)
        })
    }

    /// Deletes tags and takes them from every job. Returns the number of the tags that existed.
    pub fn delete_tags(&self, principal: &Principal, tags: &[JobTag]) -> Result<usize> {
        check_writable(principal, tags)?;
        self.sqlite.write(|writer| {
            let mut deleted = 0;
            for tag in tags {
                let Some(id) = find_tag_id(writer, tag)? else { continue };
                for job in query_rows(writer, "SELECT job FROM job_tag WHERE tag = ?", [id], |row| row.get(0))? {
                    queue_metadata_update(writer, job)?;
                }
                deleted += execute(writer, "DELETE FROM tag WHERE id = ?", [id])?;
            }
            Ok(deleted)
        })
    }
}

/// Refuses a tag that is malformed, or whose scope the principal may not change.
fn check_writable(principal: &Principal, tags: &[JobTag]) -> Result<()> {
    for tag in tags {
        tag.validate()?;
        require_writable_tag_scope(principal, &tag.scope)?;
    }
    Ok(())
}

fn attach_within_limit(connection: &Connection, job: i64, tag: &JobTag) -> Result<()> {
    attach_tag(connection, job, tag)?;
    let count: i64 = connection.query_one("SELECT count(*) FROM job_tag WHERE job = ?", [job], |row| row.get(0))?;
    if count > MAX_TAGS_PER_JOB as i64 {
        return Err(ServiceError::invalid("tags", format!("a job may have {MAX_TAGS_PER_JOB}")));
    }
    Ok(())
}

fn detach_tag(connection: &Connection, job: i64, tag: &JobTag) -> Result<()> {
    if let Some(tag_id) = find_tag_id(connection, tag)? {
        execute(connection, "DELETE FROM job_tag WHERE job = ? AND tag = ?", [job, tag_id])?;
    }
    Ok(())
}
