//! The interface through which the store learns which nodes still need their old samples.

use std::collections::{HashMap, HashSet};

/// The names of hosts that run jobs, by the name of their cluster. The store keeps these hosts' old samples in memory.
pub type UsedNodes = HashMap<String, HashSet<String>>;

/// A lookup of the nodes on which jobs are running, such as a client of the job database. The store calls it before it
/// evicts old samples from memory, and spares those nodes so that their jobs' data stays complete.
pub trait RunningJobs: Send {
    /// Returns the nodes of the running jobs that began before `time`, in seconds since 1970.
    ///
    /// The call may block. While it fails, no samples are evicted for their age, unless memory exceeds the
    /// configuration key `memory-cap`.
    fn used_nodes(&self, time: i64) -> Result<UsedNodes, String>;
}
