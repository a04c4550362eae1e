//! What travels with the batches from a receiver or a collector to the sinks.
//!
//! A payload is the messages that a receiver has got in one piece, and a chain is what one configuration key
//! `process_messages` sets up.

use super::receipts::PayloadNumber;
use crate::aggregates::MessageOrigin;
use crate::isolation::ChainStage;
use crate::schedule::Interval;

/// The chain of a receiver or of the router.
pub(super) type UpstreamChain = ChainStage<BatchContext, FlowMarker>;

/// What the later stages have to know about a batch. It stays with the batch while that waits for modules.
#[derive(Clone, PartialEq)]
pub(super) struct BatchContext {
    pub(super) origin: MessageOrigin,
    /// The beginning of the interval in which the batch reached the router, in nanoseconds since 1970.
    pub(super) interval_time: i64,
    /// For a part of a payload, the names of the sinks that had no room when the payload was admitted.
    pub(super) full_sinks: Vec<String>,
}

impl BatchContext {
    /// Returns the context of messages that the agent has made itself.
    pub(super) fn local(origin: MessageOrigin, interval_time: i64) -> Self {
        Self { origin, interval_time, full_sinks: Vec::new() }
    }

    /// Returns true if the sink called `name` must take the batch even beyond its capacity, so that it gets the whole
    /// payload.
    pub(super) fn has_room_in(&self, name: &str) -> bool {
        self.origin == MessageOrigin::Received && !self.full_sinks.iter().any(|full| full == name)
    }
}

/// An event that takes effect only when the batches before it have passed the router's chain.
pub(super) enum FlowMarker {
    /// The payload's sender can be answered.
    PayloadEnd(PayloadNumber),
    /// The aggregators have seen all samples of the interval.
    IntervalEnd(Interval),
    /// The aggregators have seen all samples that arrived before this time, in nanoseconds since 1970.
    WindowsDue(i64),
}
