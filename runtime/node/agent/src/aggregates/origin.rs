//! Says where a batch comes from, which decides the aggregators that see it.

/// The source of a batch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum MessageOrigin {
    /// The batch comes from a collector. Every aggregator sees it.
    Collected,
    /// The batch comes from a receiver. Only aggregators with the configuration key `include_received` see it.
    Received,
    /// The batch holds the aggregators' own results. None of them sees it.
    Aggregated,
    /// The batch holds the results of windows over received messages, which aren't about this host and don't get its
    /// name. No aggregator sees it.
    AggregatedOverHosts,
}

impl MessageOrigin {
    pub(super) fn is_seen_by_aggregator(self, includes_received: bool) -> bool {
        match self {
            Self::Collected => true,
            Self::Received => includes_received,
            Self::Aggregated | Self::AggregatedOverHosts => false,
        }
    }
}
