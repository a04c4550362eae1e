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
pub struct Statistics {
    /// Messages that came in.
    pub received: u64,
    /// Of those, the ones that the guest dropped.
    pub dropped: u64,
    /// Of those, the ones that it failed on, so that `on_error` applied.
    pub failed: u64,
    /// Messages that went to the tier `numbers`.
    pub as_numbers: u64,
    /// Messages that went to the tier `messages`.
    pub as_messages: u64,
    /// Instances that ended in a fault.
    pub faults: u64,
    /// Times that it was suspended for failing too much.
    pub suspensions: u64,
    /// The counters that the guest keeps through `log.count`.
    pub counters: BTreeMap<String, u64>,
}
