//! Sums and histograms over jobs.

use rusqlite::Row;

use super::JobDatabase;
use super::conditions::{DURATION, number, visible_jobs};
use crate::{JobFilter, NumberField, Pagination, Result};
use ccrt_accounts::Principal;
use ccrt_database::SqlBuilder;
use ccrt_database::keywords;

keywords! {
    /// What usage is summed by.
    pub Group { User = "user", Project = "project", Cluster = "cluster", SubCluster = "subCluster" }
}

keywords! {
    /// Which sum is to be the largest first.
    pub UsageOrder {
        Jobs = "jobs", Users = "users", Hours = "hours", Nodes = "nodes", NodeHours = "nodeHours",
        Hwthreads = "hwthreads", HwthreadHours = "hwthreadHours", Accelerators = "accelerators",
        AcceleratorHours = "acceleratorHours", Energy = "energy",
    }
}

/// Sums over the jobs of one group.
#[derive(Clone, Debug, Default, PartialEq)]
#[expect(missing_docs, reason = "each is the sum that it names")]
pub struct UsageSums {
    /// The group's name.
    pub key: String,
    pub jobs: i64,
    pub running_jobs: i64,
    pub short_jobs: i64,
    pub users: i64,
    pub hours: f64,
    pub nodes: i64,
    pub node_hours: f64,
    pub hwthreads: i64,
    pub hwthread_hours: f64,
    pub accelerators: i64,
    pub accelerator_hours: f64,
    pub energy: f64,
}

impl JobDatabase {
    /// Usage by group, or without one in total. A short job lasts less than `short` seconds.
    pub fn usage(
        &self,
        viewer: &Principal,
        filter: &JobFilter,
        (group, order): (Option<Group>, UsageOrder),
        page: Pagination,
        short: i64,
    ) -> Result<Vec<UsageSums>> {
        let sums = SqlBuilder::new(
            "SELECT key, count(*) AS jobs, count(*) FILTER (WHERE state = 'running'),
                count(*) FILTER (WHERE seconds < ?), count(DISTINCT user) AS users, total(seconds) / 3600 AS hours,
                sum(num_nodes) AS nodes, total(seconds * num_nodes) / 3600 AS nodeHours,
                sum(num_hwthreads) AS hwthreads, total(seconds * num_hwthreads) / 3600 AS hwthreadHours,
                sum(num_acc) AS accelerators, total(seconds * num_acc) / 3600 AS acceleratorHours,
                total(energy) AS energy
            FROM (SELECT state, user, num_nodes, num_hwthreads, num_acc, energy, ",
        );
        let key = match group {
            Some(Group::User) => "user",
            Some(Group::Project) => "project",
            Some(Group::Cluster) => "cluster",
            Some(Group::SubCluster) => "sub_cluster",
            None => "''",
        };
        let jobs = sums.bind(short).push(DURATION).push(" AS seconds, ").push(key).push(" AS key");
        let grouped = jobs.append(visible_jobs(self.sight(viewer), filter)?).push(") GROUP BY +key ORDER BY ");
        let sorted = grouped.push(order.as_str()).push(" DESC, key").limit(page.limit, page.offset);
        self.read(|connection| sorted.query_rows(connection, usage_of))
    }

    /// How many jobs are in each bin of this width. Bin 0 starts at zero, and empty bins are left out.
    pub fn histogram(
        &self,
        viewer: &Principal,
        filter: &JobFilter,
        field: &NumberField,
        width: f64,
    ) -> Result<Vec<(i64, i64)>> {
        let bins = SqlBuilder::new("SELECT CAST((")
            .append(number(field, self.sight(viewer))?)
            .push(") / ? AS INTEGER) AS bin, count(*)")
            .bind(width);
        let counts = bins
            .append(visible_jobs(self.sight(viewer), filter)?)
            .push(" GROUP BY bin HAVING bin NOTNULL ORDER BY bin");
        self.read(|connection| counts.query_rows(connection, |row| row.try_into()))
    }

    /// By host, how many of the viewer's jobs there are.
    pub fn jobs_by_host(&self, viewer: &Principal, filter: &JobFilter) -> Result<Vec<(String, i64)>> {
        let counts = SqlBuilder::new("SELECT host, count(*) FROM job_host WHERE job IN (SELECT job.id")
            .append(visible_jobs(self.sight(viewer), filter)?)
            .push(") GROUP BY +host ORDER BY host");
        self.read(|connection| counts.query_rows(connection, |row| row.try_into()))
    }
}

fn usage_of(row: &Row<'_>) -> rusqlite::Result<UsageSums> {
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
