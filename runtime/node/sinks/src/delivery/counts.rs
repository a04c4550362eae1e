//! Counts what becomes of a sink's messages.
//!
//! Messages wait in the sink's queue (in memory) or its spool (on disk) until the peer (the destination) takes them.

/// The counters that say what has become of one sink's messages.
///
/// At any time, `received + recovered = delivered + refused + lost + queued + spooled`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeliveryCounts {
    /// The number of messages that the router has passed on, after the sink's rules.
    pub received: u64,
    /// The number of further messages that weren't for this sink, by their address or for lack of one.
    pub skipped: u64,
    /// The number of messages, received or skipped, that are addressed to a name that no sink has.
    pub misaddressed: u64,
    /// The number of messages that an earlier run had left in the spool.
    pub recovered: u64,
    /// The number of messages that the peer has accepted.
    pub delivered: u64,
    /// The number of messages that the peer has objected to, or that its format can't carry.
    pub refused: u64,
    /// The number of messages lost to a full queue, to damage in the spool, or to a stop without a spool.
    pub lost: u64,
    /// The number of messages that wait in memory.
    pub queued: u64,
    /// The number of messages that wait on disk.
    pub spooled: u64,
    /// The size of the lines that wait in memory.
    pub queue_bytes: u64,
    /// The size of the spool's files.
    pub spool_bytes: u64,
    /// The number of attempts that had to be repeated.
    pub retries: u64,
    /// The time spent on attempts to send, in nanoseconds.
    pub sending_nanoseconds: u64,
}

impl DeliveryCounts {
    /// Returns the sum of both sets of counters.
    pub(super) fn plus(self, other: &Self) -> Self {
        Self {
            received: self.received + other.received,
            skipped: self.skipped + other.skipped,
            misaddressed: self.misaddressed + other.misaddressed,
            recovered: self.recovered + other.recovered,
            delivered: self.delivered + other.delivered,
            refused: self.refused + other.refused,
            lost: self.lost + other.lost,
            queued: self.queued + other.queued,
            spooled: self.spooled + other.spooled,
            queue_bytes: self.queue_bytes + other.queue_bytes,
            spool_bytes: self.spool_bytes + other.spool_bytes,
            retries: self.retries + other.retries,
            sending_nanoseconds: self.sending_nanoseconds + other.sending_nanoseconds,
        }
    }
}

/// A spool's current size, and the messages that it has found or lost since its last report. The sink's buffer updates
/// its [`DeliveryCounts`] from each report.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SpoolReport {
    /// The number of an earlier run's messages that the spool has found since its last report.
    pub(super) newly_recovered: u64,
    /// The number of messages that the spool has lost since its last report.
    pub(super) newly_lost: u64,
    /// The number of messages that the spool holds.
    pub(super) messages: u64,
    /// The size of the spool's files.
    pub(super) bytes: u64,
}
