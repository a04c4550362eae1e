//! The interface through which the store learns which nodes still need their old samples.

use std::collections::{HashMap, HashSet};

/// The names of hosts that run jobs, by the name of their cluster.
pub type UsedNodes = HashMap<String, HashSet<String>>;

/// A source of knowledge about running jobs. The nodes of such jobs keep their samples beyond the retention.
pub trait RunningJobs: Send {
    /// Returns the nodes of the running jobs that began before `time`, in seconds since 1970.
    ///
    /// The call may block. While it fails, only `memory-cap` takes samples out of memory.
    fn used_nodes(&self, time: i64) -> Result<UsedNodes, String>;
}
