//! The interface through which a subscriber hands over payloads and reports its health.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use ccrt_system::{FailureLog, is_worth_logging, lock};
use futures_util::future::BoxFuture;
use tokio::time::sleep;

use crate::shutdown::ShutdownSignal;

/// The first pause before a payload is offered again. It doubles up to [`MAX_RETRY_DELAY`].
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(10);
const MAX_RETRY_DELAY: Duration = Duration::from_millis(200);

/// The recipient of a [`NatsSubscriber`](super::NatsSubscriber)'s payloads and failures, such as the metric store.
pub trait NatsPayloadHandler: Send + Sync + 'static {
    /// Offers the payload of one NATS message. Payloads are offered one at a time, in the order of their arrival.
    fn offer(&self, payload: Bytes) -> impl Future<Output = OfferOutcome> + Send;

    /// Reports why the subscription doesn't work at present, or with `None` that it works.
    fn report_failure(&self, failure: Option<String>);

    /// Reports that `count` lines have been dropped, because plain NATS can't be told to wait.
    fn report_lost(&self, count: u64);
}

/// A [`NatsPayloadHandler`]'s answer to a payload.
pub enum OfferOutcome {
    /// The handler has taken the payload.
    Accepted {
        /// A future that gives true once the payload is delivered or on disk, and false if it never will be.
        ///
        /// Only JetStream waits for this, before it acknowledges. `None` counts as true.
        durability: Option<BoxFuture<'static, bool>>,
    },
    /// The handler has taken nothing, and the payload is to be offered again after a pause.
    Busy,
    /// The handler has ended, and takes nothing any more.
    Closed,
}

/// Offers a payload until the handler accepts it or has ended.
///
/// The result is [`OfferOutcome::Busy`] only if `shutdown` is given and has been requested.
pub(super) async fn offer_with_retries(
    handler: &impl NatsPayloadHandler,
    payload: &Bytes,
    shutdown: Option<&ShutdownSignal>,
) -> OfferOutcome {
    let mut delay = FIRST_RETRY_DELAY;
    loop {
        match handler.offer(payload.clone()).await {
            OfferOutcome::Busy => {}
            outcome => return outcome,
        }
        if let Some(shutdown) = shutdown {
            if shutdown.unless_requested(sleep(delay)).await.is_none() {
                return OfferOutcome::Busy;
            }
        } else {
            sleep(delay).await;
        }
        delay = MAX_RETRY_DELAY.min(2 * delay);
    }
}

/// A logger of one subscription's failures and lost lines. A [`NatsPayloadHandler`] that has no logging of its own
/// passes its reports here.
///
/// The log's messages are worded as for the agent's receivers, with the subject as the receiver's name.
pub struct NatsSubscriptionLog {
    subject: String,
    failures: Mutex<FailureLog>,
    lost_lines: AtomicU64,
}

impl NatsSubscriptionLog {
    /// Makes the log of the subscription to `subject`.
    pub fn new(subject: &str) -> Self {
        Self { subject: subject.to_owned(), failures: Mutex::default(), lost_lines: AtomicU64::new(0) }
    }

    /// Logs a failure when it begins or changes, and its end when `failure` is `None`.
    pub fn report_failure(&self, failure: Option<String>) {
        lock(&self.failures).report(format_args!("receiver {}", self.subject), failure);
    }

    /// Counts dropped lines, and logs the total whenever it reaches a new power of ten.
    pub fn report_lost(&self, count: u64) {
        let before = self.lost_lines.fetch_add(count, Relaxed);
        let total = before + count;
        if is_worth_logging(before, total) {
            tracing::error!("receiver {}: the sinks are behind; {total} messages lost so far", self.subject);
        }
    }
}
