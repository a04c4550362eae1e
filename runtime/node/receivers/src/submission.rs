//! The types in which a receiver hands data to the router, and gets the router's answer.
//!
//! The router is the part of the agent that processes messages and passes them to the sinks. A submission is durable if
//! its sender gets a confirmation only once every sink has delivered the data or synced it to disk.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use ccrt_message::Message;
use ccrt_message::line_protocol::{BadLine, Precision};
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

/// The data that a receiver hands to the router in one piece, from a request, a NATS message or a poll.
#[derive(Clone)]
pub enum Payload {
    /// Unparsed line protocol, and the unit of its timestamps. With `None`, their magnitude tells the unit.
    Lines(Bytes, Option<Precision>),
    /// Messages that the receiver has made itself, which have their meta `source` already.
    Messages(Arc<[Message]>),
}

/// A receiver's request that the router take a payload, with the channel for the router's answer.
pub struct Submission {
    /// The data that was received.
    pub payload: Payload,
    /// True if every sink must have room for the payload, and the receipt must report on its delivery.
    pub is_durable: bool,
    /// The time at which the receipt is due even if modules still work on the payload. `None` means that it can wait.
    pub answer_by: Option<Instant>,
    /// The channel for the receipt. Dropping it says that nothing was taken, and that the receiver should try again.
    pub reply: oneshot::Sender<Receipt>,
}

/// The router's confirmation that it has taken a payload.
#[derive(Default)]
pub struct Receipt {
    /// The number of lines that the router has refused.
    pub refused: u64,
    /// The first few of the refused lines.
    pub bad_lines: Vec<BadLine>,
    /// A future that gives true once every sink has delivered or synced the payload, and false if one never will.
    ///
    /// This is `None` unless the submission is durable.
    pub durability: Option<BoxFuture<'static, bool>>,
}

impl Receipt {
    /// Waits until the sender may forget its data. Returns false if the sender never may.
    pub(crate) async fn wait_until_durable(&mut self) -> bool {
        match self.durability.take() {
            Some(durability) => durability.await,
            None => true,
        }
    }
}

/// A receiver's end of the channel to the router. The agent implements it, and passes it to each receiver that it
/// starts.
pub trait RouterHandle: Send + Sync {
    /// Queues a submission or drops it, and never waits. Returns false if the router has ended.
    fn submit(&self, submission: Submission) -> bool;

    /// Does the router's work for a submission on the calling thread if the router is free, and otherwise does what
    /// [`submit`](Self::submit) does. This must not be called within a runtime.
    fn submit_directly(&self, submission: Submission) -> bool {
        self.submit(submission)
    }

    /// Returns the number of submissions that the router works on at once.
    fn threads(&self) -> usize {
        1
    }
}
