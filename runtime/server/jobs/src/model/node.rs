//! A node of a cluster, and its state at one time.
//!
//! cc-backend is ClusterCockpit's server, which this one can replace.

use super::keywords::{MonitoringHealth, SchedulerState};

/// A compute node together with one of its recorded states, as the database stores and returns them.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeRecord {
    /// The node's id in the database, or 0 for a record that isn't stored yet.
    pub id: i64,
    /// The name of the node's cluster.
    pub cluster: String,
    /// The node's name within its cluster.
    pub hostname: String,
    /// The name of the node's subcluster, which is empty if no subcluster has the node.
    pub sub_cluster: String,
    /// The metadata that cc-backend's database had for the node, or else an empty object.
    pub meta_data: serde_json::Value,
    /// The state at one time.
    pub state: NodeStateRecord,
}

/// A node's state at one time: the scheduler's report, and the health of the node's monitoring.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeStateRecord {
    /// The time of the report, in seconds since 1970.
    pub time: i64,
    /// The node's state in the scheduler.
    pub scheduler: SchedulerState,
    /// The result of checking whether the node sends its metrics.
    pub health: MonitoringHealth,
    /// JSON with the names of the `missing` and `degraded` metrics. It is empty if the node wasn't checked.
    pub health_metrics: String,
    /// The number of jobs on the node.
    pub jobs_running: i64,
    /// The number of CPUs that jobs hold.
    pub cpus_allocated: i64,
    /// The memory that jobs hold, in the scheduler's unit.
    pub memory_allocated: i64,
    /// The number of GPUs that jobs hold.
    pub gpus_allocated: i64,
}
