//! A receiver's way to the router, with back-pressure.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use ccrt_message::Message;
use ccrt_message::line_protocol::{BadLine, Precision};
use ccrt_network::ShutdownSignal;
use ccrt_system::lock;
use futures_util::future::BoxFuture;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, sleep};

/// How many submissions of one receiver may wait for each of the router's threads.
const IN_FLIGHT: usize = 4;

/// How soon the router is asked again when the sinks are full.
const RETRY: Duration = Duration::from_millis(10);
const LONGEST_RETRY: Duration = Duration::from_millis(200);

/// What was received.
#[derive(Clone)]
pub enum Payload {
    /// Line protocol, and the unit of its timestamps if the sender has said.
    Lines(Bytes, Option<Precision>),
    /// Messages, which have their meta `source` already.
    Messages(Arc<[Message]>),
}

/// A payload on its way to the router.
pub struct Submission {
    /// What was received.
    pub payload: Payload,
    /// Whether every sink must have room, and the receipt must wait for them.
    pub is_durable: bool,
    /// Dropping this says that nothing was taken, and that the receiver should try again.
    pub reply: oneshot::Sender<Receipt>,
}

/// The router has taken a payload.
#[derive(Default)]
pub struct Receipt {
    /// How many lines were refused.
    pub refused: u64,
    /// The first few of them.
    pub bad_lines: Vec<BadLine>,
    /// For a durable submission: whether it ends up delivered or synced, for every sink.
    pub safe: Option<BoxFuture<'static, bool>>,
}

impl Receipt {
    /// Waits until the sender may forget its data. False if it never may.
    pub(crate) async fn is_safe(&mut self) -> bool {
        match self.safe.take() {
            Some(safe) => safe.await,
            None => true,
        }
    }
}

/// Where submissions go.
pub trait RouterHandle: Send + Sync {
    /// Queues a submission or drops it, and never waits. Returns false if the router has ended.
    fn submit(&self, submission: Submission) -> bool;

    /// How many submissions it works on at once.
    fn threads(&self) -> usize {
        1
    }
}

/// What a receiver says of itself.
#[derive(Debug, Default)]
pub struct ReceiverHealth {
    /// Messages that it couldn't read or use, apart from bad lines, which the router counts.
    pub refused: AtomicU64,
    /// Messages that found no room, from a sender that can't be told to wait.
    pub lost: AtomicU64,
    /// Polls that were left out, because the one before hadn't ended.
    pub skipped: AtomicU64,
    failure: Mutex<Option<String>>,
}

impl ReceiverHealth {
    /// What went wrong in its latest attempt.
    pub fn failure(&self) -> Option<String> {
        lock(&self.failure).clone()
    }
}

/// All that a running receiver has of the agent.
#[derive(Clone)]
pub(crate) struct ReceiverContext {
    pub(crate) name: Arc<str>,
    /// The meta `source` for messages that the receiver makes itself.
    pub(crate) label: Arc<str>,
    pub(crate) is_durable: bool,
    /// Whether a receiver that polls should do so only once.
    pub(crate) once: bool,
    pub(crate) stop: ShutdownSignal,
    router: Arc<dyn RouterHandle>,
    health: Arc<ReceiverHealth>,
    turns: Arc<Semaphore>,
}

impl ReceiverContext {
    pub(crate) fn new(
        name: String,
        label: String,
        is_durable: bool,
        once: bool,
        router: Arc<dyn RouterHandle>,
        health: Arc<ReceiverHealth>,
        stop: ShutdownSignal,
    ) -> Self {
        let turns = Arc::new(Semaphore::new(IN_FLIGHT * router.threads()));
        // That was of the receiver that this one replaces.
        *lock(&health.failure) = None;
        Self { name: name.into(), label: label.into(), is_durable, once, stop, router, health, turns }
    }

    /// Queues a payload once. Returns `None` if the router has ended.
    pub(crate) fn offer(&self, payload: Payload) -> Option<oneshot::Receiver<Receipt>> {
        let (reply, receipt) = oneshot::channel();
        self.router.submit(Submission { payload, is_durable: self.is_durable, reply }).then_some(receipt)
    }

    /// Hands a payload over, and waits while the sinks are full. Without a receipt nothing was
    /// taken: `deadline` has passed, or the agent stops.
    pub(crate) async fn submit(&self, payload: Payload, deadline: Option<Instant>) -> Option<Receipt> {
        let _turn = self.turns.acquire().await.ok()?;
        let mut pause = RETRY;
        loop {
            match self.offer(payload.clone())?.await {
                Ok(receipt) => return Some(receipt),
                Err(_) if deadline.is_some_and(|deadline| Instant::now() >= deadline) => return None,
                Err(_) => self.stop.unless_requested(sleep(pause)).await?,
            }
            pause = LONGEST_RETRY.min(2 * pause);
        }
    }

    /// Logs a failure when it begins or changes, and when it ends.
    pub(crate) fn report(&self, result: Result<(), String>) {
        let failure = result.err();
        let mut known = lock(&self.health.failure);
        match (&failure, failure != *known) {
            (Some(failure), true) => tracing::warn!("receiver {}: {failure}", self.name),
            (None, true) => tracing::info!("receiver {}: works again", self.name),
            (_, false) => {}
        }
        *known = failure;
    }

    /// Counts messages that can't be read or used. The log gets a line for each power of ten.
    pub(crate) fn refuse(&self, count: u64, reason: impl std::fmt::Display) {
        if let Some(total) = add(&self.health.refused, count) {
            tracing::warn!("receiver {}: {total} messages refused so far; {reason}", self.name);
        }
    }

    /// Counts polls that were left out.
    pub(crate) fn skip(&self, count: u64) {
        if let Some(total) = add(&self.health.skipped, count) {
            tracing::warn!("receiver {}: took longer than its interval; {total} polls skipped so far", self.name);
        }
    }

    /// Counts messages that found no room.
    pub(crate) fn lose(&self, count: u64) {
        if let Some(total) = add(&self.health.lost, count) {
            tracing::error!("receiver {}: the sinks are behind; {total} messages lost so far", self.name);
        }
    }
}

/// The new total, if it is worth a line in the log.
fn add(counter: &AtomicU64, count: u64) -> Option<u64> {
    let before = counter.fetch_add(count, Relaxed);
    Some(before + count).filter(|&total| ccrt_system::is_worth_logging(before, total))
}
