//! Receives from a plain NATS subscription, which has neither back-pressure nor acknowledgements.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_nats::Subscriber;
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::time::timeout;

use super::handler::{NatsPayloadHandler, OfferOutcome, offer_with_retries};
use crate::shutdown::ShutdownSignal;

/// Plain NATS can't be told to wait, so this many bytes wait in memory while the handler is busy.
const MAX_BUFFERED_BYTES: usize = 64 << 20;

/// The time limit at shutdown for the messages that the server has already sent.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

/// Passes the subscription's payloads to `handler`, until the shutdown or the end of the subscription.
///
/// Buffered payloads are still handed over after that, because nobody would send them again.
pub(super) async fn relay_subscription(
    subscription: Subscriber,
    handler: &impl NatsPayloadHandler,
    shutdown: &ShutdownSignal,
) {
    let (sender, receiver) = mpsc::unbounded_channel();
    let buffered_bytes = AtomicUsize::new(0);
    tokio::join!(
        fill_buffer(subscription, sender, &buffered_bytes, handler, shutdown),
        empty_buffer(receiver, &buffered_bytes, handler),
    );
}

/// Buffers each payload until the shutdown, and then those that the server has already sent.
async fn fill_buffer(
    mut subscription: Subscriber,
    buffer: UnboundedSender<Bytes>,
    buffered_bytes: &AtomicUsize,
    handler: &impl NatsPayloadHandler,
    shutdown: &ShutdownSignal,
) {
    let buffer_or_drop = |payload: Bytes| {
        if buffered_bytes.load(Relaxed) > MAX_BUFFERED_BYTES {
            handler.report_lost(count_lines(&payload));
        } else {
            buffered_bytes.fetch_add(payload.len(), Relaxed);
            let _ = buffer.send(payload);
        }
    };

    while let Some(Some(message)) = shutdown.unless_requested(subscription.next()).await {
        buffer_or_drop(message.payload);
    }

    let drain = async {
        if subscription.drain().await.is_ok() {
            while let Some(message) = subscription.next().await {
                buffer_or_drop(message.payload);
            }
        }
    };
    // A server that is gone has sent nothing more, so running out of time is no failure.
    let _ = timeout(DRAIN_TIMEOUT, drain).await;
}

/// Hands each buffered payload over, until the buffer is empty and its sender is gone.
async fn empty_buffer(
    mut buffer: UnboundedReceiver<Bytes>,
    buffered_bytes: &AtomicUsize,
    handler: &impl NatsPayloadHandler,
) {
    while let Some(payload) = buffer.recv().await {
        // Without a shutdown signal, the retries go on during a shutdown too.
        let outcome = offer_with_retries(handler, &payload, None).await;
        if !matches!(outcome, OfferOutcome::Accepted { .. }) {
            handler.report_lost(count_lines(&payload));
        }
        buffered_bytes.fetch_sub(payload.len(), Relaxed);
    }
}

/// Counts the lines that aren't empty.
fn count_lines(payload: &[u8]) -> u64 {
    payload.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).count() as u64
}
