//! Lists, counts, changes and deletes jobs.
//!
//! A *principal* is the user or program on whose behalf the server acts. A *retention* is the periodic deletion,
//! copying or moving of old jobs or node states.

use std::collections::{BTreeMap, BTreeSet};

use ccrt_accounts::Principal;
use ccrt_database::{JsonColumn, Result, SqlBuilder, execute};
use rusqlite::Connection;

use super::JobDatabase;
use super::conditions::from_visible_jobs;
use super::job_rows::{load_job, load_jobs, select_job_ids, update_job};
use crate::filter::{JobFilter, JobOrder, Pagination, RetentionAction};
use crate::model::Job;

/// The number of jobs that one transaction deletes. Others can write between two such transactions.
const DELETIONS_PER_TRANSACTION: usize = 2000;

impl JobDatabase {
    /// Returns a page of the jobs that the principal sees. Without `with_meta_data`, their metadata has only `jobName`.
    pub fn jobs(
        &self,
        principal: &Principal,
        filter: &JobFilter,
        order: &JobOrder,
        page: Pagination,
        with_meta_data: bool,
    ) -> Result<Vec<Job>> {
        self.sqlite.read(|reader| {
            let ids = select_job_ids(reader, self.visibility(principal), filter, order, page)?;
            load_jobs(reader, principal, &ids, with_meta_data)
        })
    }

    /// Returns the job with this database id. A job that the principal may not see counts as missing.
    pub fn job(&self, principal: &Principal, id: i64) -> Result<Job> {
        self.sqlite.read(|reader| load_job(reader, principal, id))
    }

    /// Counts the jobs that the principal sees and the filter passes, and stops counting at `limit`.
    pub fn count_jobs(&self, principal: &Principal, filter: &JobFilter, limit: i64) -> Result<i64> {
        let offset = 0;
        let query = SqlBuilder::new("SELECT count(*) FROM (SELECT 1")
            .append(from_visible_jobs(self.visibility(principal), filter)?)
            .limit(limit, offset)
            .push(")");
        let mut counts = self.sqlite.read(|reader| query.query_column(reader))?;
        Ok(counts.pop().unwrap_or(0))
    }

    /// Returns the sorted names of the partitions that the filter's jobs have used.
    pub fn partitions(&self, principal: &Principal, filter: &JobFilter) -> Result<Vec<String>> {
        let query = SqlBuilder::new("SELECT DISTINCT partition")
            .append(from_visible_jobs(self.visibility(principal), filter)?)
            .push(" AND partition != '' ORDER BY 1");
        self.sqlite.read(|reader| query.query_column(reader))
    }

    /// Returns, by cluster, the hosts of the jobs that started before `time` and still run or wait to be archived.
    pub fn used_nodes(&self, principal: &Principal, time: i64) -> Result<BTreeMap<String, BTreeSet<String>>> {
        principal.require_staff()?;
        let query = SqlBuilder::new(
            "SELECT cluster, host FROM job JOIN job_host ON job_host.job = job.id WHERE +start_time < ? AND job.id IN
                (SELECT id FROM job WHERE state = 'running' UNION SELECT job FROM archive_queue WHERE needs_data)",
        )
        .bind(time);
        let rows: Vec<(String, String)> = self.sqlite.read(|reader| query.query_rows(reader, |row| row.try_into()))?;

        let mut hosts_by_cluster = BTreeMap::<String, BTreeSet<String>>::new();
        for (cluster, host) in rows {
            hosts_by_cluster.entry(cluster).or_default().insert(host);
        }
        Ok(hosts_by_cluster)
    }

    /// Deletes jobs from the database but not from the archive, and returns their number.
    pub fn delete_jobs(&self, principal: &Principal, filter: &JobFilter) -> Result<usize> {
        principal.require_operator()?;
        let ids = self.sqlite.read(|reader| {
            select_job_ids(reader, self.visibility(principal), filter, &JobOrder::default(), Pagination::ALL)
        })?;

        let delete = "DELETE FROM job WHERE id IN (SELECT value FROM json_each(?))";
        let mut deleted = 0;
        for batch in ids.chunks(DELETIONS_PER_TRANSACTION) {
            deleted += self.sqlite.write(|writer| execute(writer, delete, [JsonColumn(batch)]))?;
        }
        Ok(deleted)
    }

    /// Records that the retention has applied `action` to the jobs with these ids.
    pub(crate) fn record_retention(&self, ids: &[i64], action: RetentionAction) -> Result<()> {
        let update = "UPDATE job SET is_retired = ? WHERE id IN (SELECT value FROM json_each(?))";
        self.sqlite.write(|writer| execute(writer, update, (action as i64, JsonColumn(ids))))?;
        Ok(())
    }

    /// Reads a job, applies `change` and writes the job back, all in one transaction. Returns the changed job.
    ///
    /// `change` gets the connection, to add its own statements to the transaction.
    pub(crate) fn change_job(
        &self,
        principal: &Principal,
        id: i64,
        change: impl FnOnce(&mut Job, &Connection) -> Result<()>,
    ) -> Result<Job> {
        self.sqlite.write(|writer| {
            let mut job = load_job(writer, principal, id)?;
            change(&mut job, writer)?;
            update_job(writer, &job)?;
            Ok(job)
        })
    }
}
