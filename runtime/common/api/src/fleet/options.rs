//! The operator's choices for a rollout.
//!
//! A *rollout* brings a release (one version of a module) to many nodes in up to two *stages*: first to a few
//! nodes, the *canaries*, and then to the rest.

use std::collections::BTreeSet;
use std::time::Duration;

/// The operator's choice of the nodes that get a release before all others.
#[derive(Clone, Debug)]
pub enum Canaries {
    /// This many nodes go first. With 0, all nodes go at once.
    Count(usize),
    /// The nodes of these names go first.
    Hosts(BTreeSet<String>),
}

/// The options of one rollout: which nodes go first, and how long each stage is watched.
#[derive(Clone, Debug)]
pub struct RolloutOptions {
    /// The nodes that go first. `None` means one node in twenty.
    pub canaries: Option<Canaries>,
    /// The time for which each stage must run without a failure.
    pub soak: Duration,
    /// The time that a node may take to report that it has applied a change.
    pub report_timeout: Duration,
}
