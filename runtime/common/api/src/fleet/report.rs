//! What a node says of itself.

use std::collections::BTreeMap;
use std::time::Duration;

use ccrt_system::now_in_seconds;
use serde::{Deserialize, Serialize};

use crate::ModuleStatus;

/// A node reports this often, if nothing changes.
pub const HEARTBEAT: Duration = Duration::from_secs(60);

/// One node's modules.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FleetReport {
    /// The version of this format.
    pub format: u32,
    /// The node's name.
    pub node: String,
    /// What each of its slots holds.
    pub modules: Vec<ModuleStatus>,
    /// By module, why it hasn't carried out the latest order.
    pub problems: BTreeMap<String, String>,
    /// Whether the agent has stopped.
    pub has_stopped: bool,
    /// When NATS got it, in seconds since 1970.
    pub time: i64,
}

impl FleetReport {
    /// The report of a node that runs, as of now.
    pub fn new(node: String, modules: Vec<ModuleStatus>) -> Self {
        Self { format: 1, node, modules, time: now_in_seconds(), ..Self::default() }
    }

    /// Whether its agent runs, for all that is known.
    pub fn is_live(&self) -> bool {
        !self.has_stopped && now_in_seconds().saturating_sub(self.time) < 3 * HEARTBEAT.as_secs() as i64
    }

    /// What one of its slots holds.
    pub fn module(&self, name: &str) -> Option<&ModuleStatus> {
        self.modules.iter().find(|module| module.name == name)
    }
}
