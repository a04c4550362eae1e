//! What a guest has done.

use std::collections::BTreeMap;

/// Where a message was dealt with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// In the host, by its series' plan.
    Plan,
    /// In the guest, as a row of columns.
    Numbers,
    /// In the guest, whole.
    Messages,
}

/// Counts over all of a guest's instances.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GuestStatistics {
    /// Messages that came in.
    pub received: u64,
    /// Of those, the ones that the guest dropped.
    pub dropped: u64,
    /// Those that it failed on, so that `on_error` applied. For the other kinds of guest, results
    /// that were refused, series that were left out and intervals without results.
    pub failed: u64,
    /// Messages that went to the tier `numbers`.
    pub as_numbers: u64,
    /// Messages that went to the tier `messages`.
    pub as_messages: u64,
    /// Instances that ended in a fault.
    pub faults: u64,
    /// Whether it is suspended now.
    pub is_suspended: bool,
    /// Calls that were refused for want of a grant.
    pub denied: u64,
    /// Bytes in the memories and tables of the current instance.
    pub memory: usize,
    /// Wall time in calls, apart from starting.
    pub busy: std::time::Duration,
    /// The counters that the guest keeps through `log.count`.
    pub counters: BTreeMap<String, u64>,
}

impl GuestStatistics {
    /// Adds the counts of `other`.
    pub fn add_counts(&mut self, other: &Self) {
        self.received += other.received;
        self.dropped += other.dropped;
        self.failed += other.failed;
        self.as_numbers += other.as_numbers;
        self.as_messages += other.as_messages;
        self.faults += other.faults;
        self.denied += other.denied;
        self.busy += other.busy;
        for (name, count) in &other.counters {
            let sum = self.counters.entry(name.clone()).or_default();
            *sum = sum.saturating_add(*count);
        }
    }
}
