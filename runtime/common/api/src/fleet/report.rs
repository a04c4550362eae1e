//! The report in which a node tells its fleet what it runs.
//!
//! A *fleet* is a group of agents that get their modules through NATS JetStream. An *order* is an operator's
//! instruction that says which version of a module each node should run.

use std::collections::BTreeMap;
use std::time::Duration;

use ccrt_system::now_in_seconds;
use serde::{Deserialize, Serialize};

use crate::module_status::ModuleStatus;

/// The longest time between two reports of a running node.
pub const HEARTBEAT: Duration = Duration::from_secs(60);

/// A node counts as gone when this many of its heartbeats are missing.
const MISSED_HEARTBEATS: i64 = 3;

/// The message in which one node tells operators the state of its modules.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FleetReport {
    /// The version of this format.
    pub format: u32,
    /// The node's name in the fleet.
    pub node: String,
    /// The status of each module in the node's configuration.
    pub modules: Vec<ModuleStatus>,
    /// For each module whose latest order the node hasn't carried out, the reason.
    pub problems: BTreeMap<String, String>,
    /// True if this is the last report of an agent that has stopped.
    pub has_stopped: bool,
    /// The time at which NATS got the report, in seconds since 1970.
    pub time: i64,
}

impl FleetReport {
    /// Makes the report of a running node, with the current time.
    pub fn new(node: String, modules: Vec<ModuleStatus>) -> Self {
        Self { format: 1, node, modules, time: now_in_seconds(), ..Self::default() }
    }

    /// Returns true if the node's agent hasn't stopped, and has reported lately.
    pub fn is_live(&self) -> bool {
        let age = now_in_seconds().saturating_sub(self.time);
        !self.has_stopped && age < MISSED_HEARTBEATS * HEARTBEAT.as_secs() as i64
    }

    /// Returns the status of the module `name`, or `None` if the node has no such module.
    pub fn module(&self, name: &str) -> Option<&ModuleStatus> {
        self.modules.iter().find(|module| module.name == name)
    }
}
