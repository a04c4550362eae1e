//! Nodes, and what the scheduler has said of them.

use rusqlite::{Connection, Row};

use super::JobDatabase;
use super::conditions::matches;
use crate::{Health, Result, SchedulerState, TextMatch};
use ccrt_accounts::Principal;
use ccrt_database::SqlBuilder;
use ccrt_database::{execute, json_column, query_rows};

const STATES: &str = "SELECT id, cluster, hostname, sub_cluster, meta_data, time, state, health, health_metrics,
    jobs_running, cpus_allocated, memory_allocated, gpus_allocated FROM node CROSS JOIN node_state ON node = id";

const LATEST: &str = "(SELECT max(time) FROM node_state AS other WHERE other.node = node.id)";

/// A node at one time.
#[derive(Clone, Debug, PartialEq)]
#[expect(missing_docs, reason = "the names say it")]
pub struct NodeRecord {
    pub id: i64,
    pub cluster: String,
    pub hostname: String,
    /// Empty if no subcluster has it.
    pub sub_cluster: String,
    pub meta_data: serde_json::Value,
    pub state: NodeStateRecord,
}

/// One report on a node.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it")]
pub struct NodeStateRecord {
    pub time: i64,
    pub scheduler: SchedulerState,
    pub health: Health,
    /// JSON with the lists `missing` and `degraded`, or empty.
    pub health_metrics: String,
    pub jobs_running: i64,
    pub cpus_allocated: i64,
    pub memory_allocated: i64,
    pub gpus_allocated: i64,
}

/// How many nodes had a state at one time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it")]
pub struct StateCount {
    pub state: String,
    pub time: i64,
    pub nodes: i64,
}

impl JobDatabase {
    /// Each node with its latest state, by cluster and name.
    pub fn nodes(&self, viewer: &Principal, cluster: Option<&str>) -> Result<Vec<NodeRecord>> {
        viewer.require_staff()?;
        let place = cluster.map_or(SqlBuilder::new("1"), |name| matches("cluster", &TextMatch::Is(name.into())));
        let latest = SqlBuilder::new(STATES).push(" AND time = ").push(LATEST).push(" WHERE ").append(place);
        self.read(|connection| latest.push(" ORDER BY cluster, hostname").query_rows(connection, node_of))
    }

    /// For the nodes with these ids, the scheduler's states or else their health, since `time`.
    pub fn count_states(
        &self,
        viewer: &Principal,
        nodes: &[i64],
        of_health: bool,
        time: i64,
    ) -> Result<Vec<StateCount>> {
        viewer.require_staff()?;
        let counts = SqlBuilder::new("SELECT ").push(if of_health { "health" } else { "state" });
        let counts = counts.push(", time, count(*) FROM node_state WHERE time >= ? AND ").bind(time);
        let counts = counts.append(SqlBuilder::is_in("node", nodes)).push(" GROUP BY 1, 2 ORDER BY 1, 2");
        let count = |row: &Row<'_>| Ok(StateCount { state: row.get(0)?, time: row.get(1)?, nodes: row.get(2)? });
        self.read(|connection| counts.query_rows(connection, count))
    }

    pub(crate) fn add_node_states(&self, nodes: &[NodeRecord]) -> Result<()> {
        self.write(|connection| nodes.iter().try_for_each(|node| insert(connection, node)))
    }

    /// Some of the states before `time`, apart from each node's latest.
    pub(crate) fn old_node_states(&self, time: i64, limit: i64) -> Result<Vec<NodeRecord>> {
        let old =
            SqlBuilder::new(STATES).push(" AND time < min(?, ").push(LATEST).push(") LIMIT ?").bind(time).bind(limit);
        self.read(|connection| old.query_rows(connection, node_of))
    }

    pub(crate) fn delete_node_states(&self, nodes: &[NodeRecord]) -> Result<()> {
        let delete = "DELETE FROM node_state WHERE node = ? AND time = ?";
        self.write(|writer| {
            nodes.iter().try_for_each(|node| execute(writer, delete, [node.id, node.state.time]).map(drop))
        })
    }
}

pub(super) fn insert(
    connection: &Connection,
    NodeRecord { cluster, hostname, sub_cluster, meta_data, state, .. }: &NodeRecord,
) -> Result<()> {
    let upsert = "INSERT INTO node VALUES (NULL, ?, ?, ?, ?)
        ON CONFLICT DO UPDATE SET sub_cluster = excluded.sub_cluster RETURNING id";
    let id: Option<i64> =
        query_rows(connection, upsert, [cluster, hostname, sub_cluster, &meta_data.to_string()], |row| row.get(0))?
            .pop();
    let NodeStateRecord { time, scheduler, health, health_metrics, .. } = state;
    let jobs = state.jobs_running;
    let cpus = state.cpus_allocated;
    let memory = state.memory_allocated;
    let gpus = state.gpus_allocated;
    let values = (id, time, scheduler, health, health_metrics, jobs, cpus, memory, gpus);
    execute(connection, "INSERT OR REPLACE INTO node_state VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", values).map(drop)
}

/// From a row with the columns of [`STATES`].
pub(super) fn node_of(row: &Row<'_>) -> rusqlite::Result<NodeRecord> {
    let state = NodeStateRecord {
        time: row.get(5)?,
        scheduler: row.get(6)?,
        health: row.get(7)?,
        health_metrics: row.get(8)?,
        jobs_running: row.get(9)?,
        cpus_allocated: row.get(10)?,
        memory_allocated: row.get(11)?,
        gpus_allocated: row.get(12)?,
    };
    let id = row.get(0)?;
    let cluster = row.get(1)?;
    let hostname = row.get(2)?;
    let sub_cluster = row.get(3)?;
    Ok(NodeRecord { id, cluster, hostname, sub_cluster, meta_data: json_column(row, 4)?, state })
}
