//! How long an agent runs, and what it has achieved at the end.

use ccrt_sinks::DeliveryCounts;

/// The length of an agent's run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunMode {
    /// The agent collects one full round, rates included. Of the receivers, only those that poll take part.
    Once,
    /// The agent runs until it is told to stop.
    Forever,
}

/// What became of the messages of a whole run, summed over the sinks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeliverySummary {
    /// The number of messages that a peer has accepted.
    pub delivered: u64,
    /// The number of messages that were neither delivered, nor spooled, nor dropped by a rule.
    pub lost: u64,
}

impl DeliverySummary {
    /// Adds the final counts of a sink that has closed.
    pub(crate) fn add(&mut self, counts: &DeliveryCounts) {
        self.delivered += counts.delivered;
        self.lost += counts.refused + counts.lost;
    }
}
