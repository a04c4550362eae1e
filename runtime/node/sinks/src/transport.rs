//! Defines the transport, which is the part of a sink that talks to its peer.
//!
//! The peer is the sink's destination, such as a database or a file. A batch is the lines of one request. It is made of
//! one or more chunks, which are the runs of lines in which messages are queued.

use std::fmt::Display;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use bytes::Bytes;

/// The prefix of the tags that stand for meta entries, in the lines of a transport that reads them back into messages.
pub(crate) const META_PREFIX: &str = "__meta.";

/// The way in which one type of sink sends batches to its peer. Its calls may block, because sending happens on the
/// sink's own thread.
pub(crate) trait SinkTransport: Send {
    /// Opens local resources, such as a file or a listener. An error here fails the agent's start.
    fn open(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Tells the transport its sink's name, and the spool's folder, in which it may keep a file of its own.
    fn attach(&mut self, _sink_name: &str, _spool_folder: Option<&Path>) {}

    /// Starts whatever runs even if nothing is sent. An error is only logged, so `send` has to try again.
    fn start(&mut self) -> Result<(), String> {
        Ok(())
    }

    /// Sends one batch, and returns the messages that were left out of it.
    ///
    /// After an [outage](TransportError::Outage), the next call has the same batch.
    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError>;

    /// Returns when the transport wants to be given an empty batch if no other has come, for work of its own.
    fn next_empty_batch_time(&self) -> Option<Instant> {
        None
    }
}

/// The whole lines of line protocol that a transport is given to deliver in one request or write.
#[derive(Clone, Debug, Default)]
pub(crate) struct OutgoingBatch {
    /// An id that is the same for the same lines, also after a restart, unless the sink joins chunks.
    pub(crate) id: String,
    pub(crate) lines: Bytes,
}

/// The number of messages that the peer or its format didn't take from an otherwise delivered batch, and the reason.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct RefusedMessages {
    /// The number of refused messages.
    pub count: u64,
    /// The reason for the log. It may be empty if `count` is zero.
    pub reason: String,
}

impl RefusedMessages {
    /// Returns `count` refusals for `reason`. This allocates nothing if `count` is zero.
    pub(crate) fn new(count: u64, reason: &str) -> Self {
        if count == 0 {
            return Self::default();
        }
        Self { count, reason: reason.into() }
    }

    /// Adds the refusals of `other`, whose reason counts only if `self` has no refusals.
    pub(crate) fn plus(self, other: Self) -> Self {
        let reason = if self.count > 0 { self.reason } else { other.reason };
        Self { count: self.count + other.count, reason }
    }
}

/// The reason why a batch wasn't delivered, which decides what the sender does with the batch.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TransportError {
    /// The batch isn't at fault, and is sent again after a pause.
    #[error("{reason}")]
    Outage {
        reason: String,
        /// The pause that the peer has asked for, if any.
        retry_after: Option<Duration>,
    },
    /// The peer objects to something in the batch, which is then split to find the offending lines.
    #[error("{0}")]
    Malformed(String),
    /// The peer wants less at a time, so the batch is split.
    #[error("{0}")]
    TooLarge(String),
    /// The reader of a pipe has left, as `head` does. The sink ends.
    #[error("its reader has left")]
    ReaderLeft,
}

impl TransportError {
    /// Returns an outage in which the peer has asked for no particular pause.
    pub(crate) fn outage(reason: impl Display) -> Self {
        Self::Outage { reason: reason.to_string(), retry_after: None }
    }
}

/// Runs a transport's asynchronous `work` on the network's runtime, and waits for its result.
pub(crate) fn block_on<T>(work: impl Future<Output = Result<T, TransportError>>) -> Result<T, TransportError> {
    let runtime = ccrt_network::runtime().map_err(TransportError::outage)?;
    runtime.block_on(work)
}
