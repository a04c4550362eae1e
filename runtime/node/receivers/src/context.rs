//! Gives a running receiver its way to the router, with back-pressure, and its log and counters.
//!
//! The router is the part of the agent that processes messages and passes them to the sinks. A submission is one
//! payload of data on its way there, and a receipt is the router's confirmation that it has taken the payload.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ccrt_network::{ShutdownSignal, run_between_tasks};
use ccrt_system::{FailureLog, is_worth_logging, lock};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use crate::health::ReceiverHealth;
use crate::submission::{Payload, Receipt, RouterHandle, Submission};

/// The number of submissions of one receiver that may wait for each of the router's threads.
const SUBMISSIONS_PER_THREAD: usize = 4;

/// The first pause before the router is asked again while the sinks are full. It doubles up to [`MAX_RETRY_DELAY`].
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(10);
const MAX_RETRY_DELAY: Duration = Duration::from_millis(200);

/// The time beyond a submission's deadline for which its sender waits for modules that have the payload.
const PROCESSING_TIMEOUT: Duration = Duration::from_secs(1);

/// Line protocol up to this size is routed on the network's thread, where waking the router's thread and being woken
/// by it would cost as much as the work. That is about 600 lines.
const MAX_DIRECT_BYTES: usize = 64 << 10;

/// Everything that a running receiver needs of the agent. The receiver has ended when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct ReceiverContext {
    /// The receiver's key in the configuration, by which the log calls it.
    name: Arc<str>,
    /// The meta `source` for the messages that the receiver makes itself.
    pub(crate) meta_source: Arc<str>,
    /// True if data is confirmed to its sender only once every sink has delivered it or synced it to disk.
    pub(crate) is_durable: bool,
    /// True if a receiver that polls should do so only once.
    pub(crate) polls_once: bool,
    pub(crate) shutdown: ShutdownSignal,
    router: Arc<dyn RouterHandle>,
    health: Arc<ReceiverHealth>,
    /// Bounds the number of submissions in progress.
    submission_permits: Arc<Semaphore>,
}

impl ReceiverContext {
    pub(crate) fn new(
        name: String,
        meta_source: String,
        is_durable: bool,
        polls_once: bool,
        router: Arc<dyn RouterHandle>,
        health: Arc<ReceiverHealth>,
        shutdown: ShutdownSignal,
    ) -> Self {
        // After a reload, `health` may still hold a failure of the receiver that this one replaces.
        *lock(&health.failures) = FailureLog::default();

        let submission_permits = Arc::new(Semaphore::new(SUBMISSIONS_PER_THREAD * router.threads()));
        Self {
            name: name.into(),
            meta_source: meta_source.into(),
            is_durable,
            polls_once,
            shutdown,
            router,
            health,
            submission_permits,
        }
    }

    /// Offers the router a payload once, and returns the channel for its receipt. Returns `None` if the router has
    /// ended.
    ///
    /// The channel closes without a receipt if the sinks are full or modules are behind. With a `deadline`, the
    /// receipt comes soon after that at the latest.
    pub(crate) async fn offer(
        &self,
        payload: Payload,
        deadline: Option<Instant>,
    ) -> Option<oneshot::Receiver<Receipt>> {
        let (reply, receipt) = oneshot::channel();
        let answer_by = deadline.map(|deadline| deadline.into_std() + PROCESSING_TIMEOUT);
        let is_small = matches!(&payload, Payload::Lines(text, _) if text.len() <= MAX_DIRECT_BYTES);
        let submission = Submission { payload, is_durable: self.is_durable, answer_by, reply };
        let is_running = if is_small && self.router.threads() == 1 {
            let router = self.router.clone();
            run_between_tasks(move || router.submit_directly(submission)).await?
        } else {
            self.router.submit(submission)
        };
        is_running.then_some(receipt)
    }

    /// Hands a payload to the router, and tries again while the sinks are full or modules are behind.
    ///
    /// `None` means that nothing was taken, because `deadline` has passed or the agent is stopping.
    /// Without a deadline, it tries until the agent stops.
    pub(crate) async fn submit(&self, payload: Payload, deadline: Option<Instant>) -> Option<Receipt> {
        let permit = self.submission_permits.acquire();
        let _permit = match deadline {
            Some(deadline) => timeout_at(deadline, permit).await.ok()?.ok()?,
            None => permit.await.ok()?,
        };
        let mut delay = FIRST_RETRY_DELAY;
        loop {
            let reply = self.offer(payload.clone(), deadline).await?;
            if let Ok(receipt) = reply.await {
                return Some(receipt);
            }
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return None;
            }
            self.shutdown.unless_requested(sleep(delay)).await?;
            delay = MAX_RETRY_DELAY.min(2 * delay);
        }
    }

    /// Records why the latest attempt has failed, or with `None` that it has worked. Only a change is logged.
    pub(crate) fn report_failure(&self, failure: Option<String>) {
        lock(&self.health.failures).report(format_args!("receiver {}", self.name), failure);
    }

    /// Counts messages that can't be read or used.
    pub(crate) fn count_refused(&self, count: u64, reason: impl Display) {
        if let Some(total) = add_to_counter(&self.health.refused, count) {
            tracing::warn!("receiver {}: {total} messages refused so far; {reason}", self.name);
        }
    }

    /// Counts polls that were left out.
    pub(crate) fn count_skipped_polls(&self, count: u64) {
        if let Some(total) = add_to_counter(&self.health.skipped, count) {
            tracing::warn!("receiver {}: took longer than its interval; {total} polls skipped so far", self.name);
        }
    }

    /// Counts messages that found no room in the sinks.
    pub(crate) fn count_lost(&self, count: u64) {
        if let Some(total) = add_to_counter(&self.health.lost, count) {
            tracing::error!("receiver {}: the sinks are behind; {total} messages lost so far", self.name);
        }
    }
}

/// Adds to a counter. Returns the new total if it has reached a new power of ten, and so is worth a line in the log.
fn add_to_counter(counter: &AtomicU64, count: u64) -> Option<u64> {
    let before = counter.fetch_add(count, Relaxed);
    let total = before + count;
    is_worth_logging(before, total).then_some(total)
}
