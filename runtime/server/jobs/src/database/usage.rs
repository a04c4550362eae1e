//! Computes sums and histograms over jobs.

use ccrt_accounts::Principal;
use ccrt_database::{Result, SqlBuilder, keywords};
use rusqlite::Row;

use super::JobDatabase;
use super::conditions::{DURATION, from_visible_jobs, number_expression};
use crate::filter::{JobFilter, NumberField, Pagination};

keywords! {
    /// The field by which a usage report groups jobs, to give one row of [`UsageSums`] per user, for example.
    pub UsageGrouping { User = "user", Project = "project", Cluster = "cluster", SubCluster = "subCluster" }
}

keywords! {
    /// The sum by which the rows of a usage report are sorted, with the largest first.
    ///
    /// Each variant's word is also a column's name in the SQL query.
    pub UsageOrder {
        Jobs = "jobs",
        Users = "users",
        Hours = "hours",
        Nodes = "nodes",
        NodeHours = "nodeHours",
        Hwthreads = "hwthreads",
        HwthreadHours = "hwthreadHours",
        Accelerators = "accelerators",
        AcceleratorHours = "acceleratorHours",
        Energy = "energy",
    }
}

/// One row of a usage report: the resources that the jobs of one user, project, cluster or subcluster have used.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct UsageSums {
    /// The name of the group's user, project, cluster or subcluster. It is empty for the total of all jobs.
    pub key: String,
    /// The number of jobs.
    pub jobs: i64,
    /// The number of jobs that are running.
    pub running_jobs: i64,
    /// The number of jobs that have run for less than the query's limit.
    pub short_jobs: i64,
    /// The number of different users.
    pub users: i64,
    /// The sum of the jobs' durations, in hours.
    pub hours: f64,
    /// The sum of the jobs' numbers of nodes.
    pub nodes: i64,
    /// The sum of each job's nodes times its hours.
    pub node_hours: f64,
    /// The sum of the jobs' numbers of hardware threads.
    pub hwthreads: i64,
    /// The sum of each job's hardware threads times its hours.
    pub hwthread_hours: f64,
    /// The sum of the jobs' numbers of accelerators.
    pub accelerators: i64,
    /// The sum of each job's accelerators times its hours.
    pub accelerator_hours: f64,
    /// The jobs' energy, in kWh.
    pub energy: f64,
}

/// One bin of a histogram that shows how jobs are distributed over a numeric field, such as their duration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HistogramBin {
    /// The bin's position. Its values start at this number times the width of a bin.
    pub index: i64,
    /// The number of jobs in the bin.
    pub jobs: i64,
}

impl JobDatabase {
    /// Returns a page of the sums for each group of the filter's jobs. Without a grouping, all jobs are one group.
    ///
    /// A job counts as short if it has run for less than `short_job_seconds`.
    pub fn usage(
        &self,
        principal: &Principal,
        filter: &JobFilter,
        (grouping, order): (Option<UsageGrouping>, UsageOrder),
        page: Pagination,
        short_job_seconds: i64,
    ) -> Result<Vec<UsageSums>> {
        let key_column = match grouping {
            Some(UsageGrouping::User) => "user",
            Some(UsageGrouping::Project) => "project",
            Some(UsageGrouping::Cluster) => "cluster",
            Some(UsageGrouping::SubCluster) => "sub_cluster",
            None => "''",
        };
        let jobs = SqlBuilder::new("SELECT state, user, num_nodes, num_hwthreads, num_acc, energy, ")
            .push(DURATION)
            .push(" AS seconds, ")
            .push(key_column)
            .push(" AS key")
            .append(from_visible_jobs(self.visibility(principal), filter)?);

        let sums = "SELECT key, count(*) AS jobs, count(*) FILTER (WHERE state = 'running'),
            count(*) FILTER (WHERE seconds < ?), count(DISTINCT user) AS users, total(seconds) / 3600 AS hours,
            sum(num_nodes) AS nodes, total(seconds * num_nodes) / 3600 AS nodeHours,
            sum(num_hwthreads) AS hwthreads, total(seconds * num_hwthreads) / 3600 AS hwthreadHours,
            sum(num_acc) AS accelerators, total(seconds * num_acc) / 3600 AS acceleratorHours,
            total(energy) AS energy";
        let query = SqlBuilder::new(sums)
            .bind(short_job_seconds)
            .push(" FROM (")
            .append(jobs)
            .push(") GROUP BY +key ORDER BY ")
            .push(order.as_str())
            .push(" DESC, key")
            .limit(page.limit, page.offset);
        self.sqlite.read(|reader| query.query_rows(reader, usage_from_row))
    }

    /// Counts the filter's jobs in bins of `bin_width` over `field`. Returns the bins that aren't empty, in order.
    pub fn histogram(
        &self,
        principal: &Principal,
        filter: &JobFilter,
        field: &NumberField,
        bin_width: f64,
    ) -> Result<Vec<HistogramBin>> {
        let visibility = self.visibility(principal);
        let query = SqlBuilder::new("SELECT CAST((")
            .append(number_expression(field, visibility)?)
            .push(") / ? AS INTEGER) AS bin, count(*)")
            .bind(bin_width)
            .append(from_visible_jobs(visibility, filter)?)
            .push(" GROUP BY bin HAVING bin NOTNULL ORDER BY bin");
        self.sqlite
            .read(|reader| query.query_rows(reader, |row| Ok(HistogramBin { index: row.get(0)?, jobs: row.get(1)? })))
    }

    /// Returns the sorted names of the hosts that the filter's jobs have used.
    pub fn hosts_of_jobs(&self, principal: &Principal, filter: &JobFilter) -> Result<Vec<String>> {
        let query = SqlBuilder::new("SELECT host FROM job_host WHERE job IN (SELECT job.id")
            .append(from_visible_jobs(self.visibility(principal), filter)?)
            .push(") GROUP BY +host ORDER BY host");
        self.sqlite.read(|reader| query.query_column(reader))
    }
}

fn usage_from_row(row: &Row<'_>) -> rusqlite::Result<UsageSums> {
    Ok(UsageSums {
        key: row.get(0)?,
        jobs: row.get(1)?,
        running_jobs: row.get(2)?,
        short_jobs: row.get(3)?,
        users: row.get(4)?,
        hours: row.get(5)?,
        nodes: row.get(6)?,
        node_hours: row.get(7)?,
        hwthreads: row.get(8)?,
        hwthread_hours: row.get(9)?,
        accelerators: row.get(10)?,
        accelerator_hours: row.get(11)?,
        energy: row.get(12)?,
    })
}
