//! The counts of what a guest has done, for the operator's status and metrics.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends. A
//! *plan* is a guest's decision for all messages of one series.

use std::collections::BTreeMap;
use std::time::Duration;

/// The way in which a processor handles the messages of a series. The tiers are listed from the fastest to the slowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// The host applies the guest's plan for the series, and the guest never sees the messages.
    Plan,
    /// The guest gets each message as a row of id, time and value.
    Numbers,
    /// The guest's code sees each message whole. Unless there is a [`SlowPathCause`], the guest keeps the text.
    Messages,
}

/// The reason why the messages of a series cross the sandbox with their text, which costs many times more than a row of
/// id, time and value. `Display` says what the guest's author can do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum SlowPathCause {
    /// The series has text or several fields.
    #[error("the series has text or several fields; a plan can keep, drop or rewrite it without its messages")]
    InputIsNotNumeric,
    /// The module doesn't export `samples`.
    #[error("the module keeps no series' text; build it again, and in Rust implement Views in place of Messages")]
    NoSamplesInterface,
    /// The guest has returned a message with text or several fields.
    #[error("a result has text or several fields; return a message for each number")]
    ResultIsNotNumeric,
    /// The guest has returned a numeric message without an id.
    #[error("its results have too many different names or labels; keep what changes in the value")]
    TooManyResultSeries,
    /// The guest has asked for the series' text again.
    #[error("the guest has no memory left to keep the series' text; raise limits.memory")]
    CacheIsFull,
}

/// The counts over all instances of one guest, and the state of its current instance. They are shown to the operator,
/// and decide whether a new version is rolled back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GuestStatistics {
    /// The number of messages that came in.
    pub received: u64,
    /// The number of received messages that the guest dropped.
    pub dropped: u64,
    /// For a processor, the number of messages that it failed on, so that the configuration key `on_error` applied. For
    /// the other kinds of guest, the number of refused results, of series that were left out, and of intervals without
    /// results.
    pub failed: u64,
    /// The part of a processor's `failed` that is no messages, but failed ticks and flushes, and their refused results.
    pub failed_in_timer: u64,
    /// The number of messages that went to the guest as rows of id, time and value.
    pub as_numbers: u64,
    /// The number of messages that went to the guest with their text.
    pub as_messages: u64,
    /// The number of an aggregator's samples that arrived after the end of their interval, or after their window had
    /// closed.
    pub late: u64,
    /// The number of an aggregator's samples that were left out because their window lies far ahead.
    pub early: u64,
    /// The number of instances that ended in a fault.
    pub faults: u64,
    /// `true` if the guest is suspended at present, after repeated faults.
    pub is_suspended: bool,
    /// The number of the guest's calls to the host that were refused for lack of a grant.
    pub denied: u64,
    /// The bytes in the memories and tables of the current instance.
    pub memory: usize,
    /// The wall time spent in calls of the guest, apart from starting its instances.
    pub busy: Duration,
    /// The counters that the guest keeps through `log.count`, by name.
    pub counters: BTreeMap<String, u64>,
}

impl GuestStatistics {
    /// Returns the number of messages that a processor has failed on.
    pub fn failed_messages(&self) -> u64 {
        self.failed - self.failed_in_timer
    }

    /// Adds the counts of `other`. `is_suspended` and `memory` aren't counts, and stay as they are.
    pub fn add_counts(&mut self, other: &Self) {
        self.received += other.received;
        self.dropped += other.dropped;
        self.failed += other.failed;
        self.failed_in_timer += other.failed_in_timer;
        self.as_numbers += other.as_numbers;
        self.as_messages += other.as_messages;
        self.late += other.late;
        self.early += other.early;
        self.faults += other.faults;
        self.denied += other.denied;
        self.busy += other.busy;
        for (name, count) in &other.counters {
            let sum = self.counters.entry(name.clone()).or_default();
            *sum = sum.saturating_add(*count);
        }
    }
}
