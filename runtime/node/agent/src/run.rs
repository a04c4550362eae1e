//! The mode in which an agent runs, and the totals that it returns at the end.

use ccrt_sinks::DeliveryCounts;

/// The way in which the caller wants an agent to run: for one reading of each collector, or until it is stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunMode {
    /// The agent sends one reading of each collector, rates included. Of the receivers, only those that poll take part.
    Once,
    /// The agent runs until it is told to stop.
    Forever,
}

/// The numbers of delivered and lost messages of a whole run, summed over the sinks. The agent returns them when it
/// stops, so that its caller can tell whether anything was lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeliverySummary {
    /// The number of messages that a sink's destination has accepted.
    pub delivered: u64,
    /// The number of messages that were neither delivered, nor queued on disk, nor dropped by a rule.
    pub lost: u64,
}

impl DeliverySummary {
    /// Adds the final counts of a sink that has closed.
    pub(crate) fn add(&mut self, counts: &DeliveryCounts) {
        self.delivered += counts.delivered;
        self.lost += counts.refused + counts.lost;
    }
}
