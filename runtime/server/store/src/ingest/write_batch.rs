//! The input and the result of one write.

use std::sync::Arc;

use bytes::Bytes;
use ccrt_message::line_protocol::Precision;

/// The lines of one write to the store.
#[derive(Clone, Debug, Default)]
pub struct WriteBatch {
    /// The samples, in InfluxDB's line protocol.
    pub lines: Bytes,
    /// The unit of the timestamps. With `None`, each timestamp's unit is inferred from its magnitude.
    pub precision: Option<Precision>,
    /// The cluster for the lines that have no tag `cluster`. With `None`, such lines are refused.
    pub cluster: Option<Arc<str>>,
}

impl WriteBatch {
    /// Makes a batch of lines that name their own cluster, and whose timestamps' unit is inferred.
    pub fn of(lines: impl Into<Bytes>) -> Self {
        Self { lines: lines.into(), ..Self::default() }
    }
}

/// The result of a write, which says how many lines of the [`WriteBatch`] the store has refused, and why.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WriteOutcome {
    /// The number of refused lines.
    pub refused: u64,
    /// A text that names the first few refused lines, with the reasons. It is empty if none was refused.
    pub explanation: String,
}
