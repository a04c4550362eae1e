//! Stores and queries the nodes and the history of their states. Only staff may read them.

use ccrt_accounts::Principal;
use ccrt_database::{Result, SqlBuilder, execute, json_column, query_rows};
use rusqlite::{Connection, Row, params};

use super::JobDatabase;
use super::conditions::column_matches;
use crate::filter::TextMatch;
use crate::model::{NodeRecord, NodeStateRecord};

/// Selects each state with its node. The text ends in the join's condition, so that a query can add to that.
const SELECT_STATES: &str = "SELECT id, cluster, hostname, sub_cluster, meta_data, time, state, health, health_metrics,
    jobs_running, cpus_allocated, memory_allocated, gpus_allocated FROM node CROSS JOIN node_state ON node = id";

/// The expression for the time of a node's latest state.
const LATEST_STATE_TIME: &str = "(SELECT max(time) FROM node_state AS other WHERE other.node = node.id)";

/// The choice of which of a node's two recorded states a query counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeStateKind {
    /// The state in the scheduler, such as `idle`.
    Scheduler,
    /// The health of the monitoring, such as `partial`.
    Health,
}

/// The number of nodes that were reported in one state at one time, as a point in the history of a cluster's states.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StateCount {
    /// The word for the state.
    pub state: String,
    /// The time of the report, in seconds since 1970.
    pub time: i64,
    /// The number of nodes.
    pub nodes: i64,
}

impl JobDatabase {
    /// Returns the nodes of one cluster or of all, each with its latest state, sorted by cluster and name.
    pub fn nodes(&self, principal: &Principal, cluster: Option<&str>) -> Result<Vec<NodeRecord>> {
        principal.require_staff()?;
        let is_in_cluster = match cluster {
            Some(name) => column_matches("cluster", &TextMatch::Is(name.into())),
            None => SqlBuilder::new("1"),
        };
        let query = SqlBuilder::new(SELECT_STATES)
            .push(" AND time = ")
            .push(LATEST_STATE_TIME)
            .push(" WHERE ")
            .append(is_in_cluster)
            .push(" ORDER BY cluster, hostname");
        self.sqlite.read(|reader| query.query_rows(reader, node_from_row))
    }

    /// Counts the states of these nodes in each report from the time `since` on, sorted by state and time.
    pub fn count_node_states(
        &self,
        principal: &Principal,
        node_ids: &[i64],
        kind: NodeStateKind,
        since: i64,
    ) -> Result<Vec<StateCount>> {
        principal.require_staff()?;
        let column = match kind {
            NodeStateKind::Scheduler => "state",
            NodeStateKind::Health => "health",
        };
        let query = SqlBuilder::new("SELECT ")
            .push(column)
            .push(", time, count(*) FROM node_state WHERE time >= ? AND ")
            .bind(since)
            .append(SqlBuilder::is_in("node", node_ids))
            .push(" GROUP BY 1, 2 ORDER BY 1, 2");
        self.sqlite.read(|reader| {
            query.query_rows(reader, |row| Ok(StateCount { state: row.get(0)?, time: row.get(1)?, nodes: row.get(2)? }))
        })
    }

    pub(crate) fn add_node_states(&self, records: &[NodeRecord]) -> Result<()> {
        self.sqlite.write(|writer| {
            for record in records {
                insert_node_state(writer, record)?;
            }
            Ok(())
        })
    }

    /// Returns up to `limit` of the states from before the time `before`, but never a node's latest.
    pub(crate) fn old_node_states(&self, before: i64, limit: i64) -> Result<Vec<NodeRecord>> {
        let query = SqlBuilder::new(SELECT_STATES)
            .push(" AND time < min(?, ")
            .bind(before)
            .push(LATEST_STATE_TIME)
            .push(") LIMIT ?")
            .bind(limit);
        self.sqlite.read(|reader| query.query_rows(reader, node_from_row))
    }

    /// Deletes the state of each record. The nodes stay.
    pub(crate) fn delete_node_states(&self, records: &[NodeRecord]) -> Result<()> {
        self.sqlite.write(|writer| {
            for record in records {
                execute(writer, "DELETE FROM node_state WHERE node = ? AND time = ?", [record.id, record.state.time])?;
            }
            Ok(())
        })
    }
}

/// Inserts a record's state, and its node if that is new. A known node gets the record's subcluster.
pub(super) fn insert_node_state(connection: &Connection, record: &NodeRecord) -> Result<()> {
    let upsert_node = "INSERT INTO node VALUES (NULL, ?, ?, ?, ?)
        ON CONFLICT DO UPDATE SET sub_cluster = excluded.sub_cluster RETURNING id";
    let meta_data = record.meta_data.to_string();
    let node = [&record.cluster, &record.hostname, &record.sub_cluster, &meta_data];
    let node_id: Option<i64> = query_rows(connection, upsert_node, node, |row| row.get(0))?.pop();

    let state = &record.state;
    let values = params![
        node_id,
        state.time,
        state.scheduler,
        state.health,
        state.health_metrics,
        state.jobs_running,
        state.cpus_allocated,
        state.memory_allocated,
        state.gpus_allocated,
    ];
    execute(connection, "INSERT OR REPLACE INTO node_state VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", values)?;
    Ok(())
}

/// Converts a row with the columns of [`SELECT_STATES`].
pub(super) fn node_from_row(row: &Row<'_>) -> rusqlite::Result<NodeRecord> {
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
    Ok(NodeRecord {
        id: row.get(0)?,
        cluster: row.get(1)?,
        hostname: row.get(2)?,
        sub_cluster: row.get(3)?,
        meta_data: json_column(row, 4)?,
        state,
    })
}
