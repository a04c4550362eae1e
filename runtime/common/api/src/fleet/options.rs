//! The operator's choices for a rollout.

use std::collections::BTreeSet;
use std::time::Duration;

/// The nodes that get a release before all others.
#[derive(Clone, Debug)]
pub enum Canaries {
    /// This many nodes go first. With 0, all nodes go at once.
    Count(usize),
    /// The nodes of these names go first.
    Hosts(BTreeSet<String>),
}

/// The stages of a rollout, and the time that each gets.
#[derive(Clone, Debug)]
pub struct RolloutOptions {
    /// The nodes that go first. `None` means one node in twenty.
    pub canaries: Option<Canaries>,
    /// The time for which each stage must run without a failure.
    pub soak: Duration,
    /// The time that a node may take to report that it has carried out an order.
    pub report_timeout: Duration,
}
