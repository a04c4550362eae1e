//! Decides what a sink's sender sends and when, and how long it pauses after an outage.
//!
//! The sender is the thread that delivers to the peer (the sink's destination). It sends batches of chunks (runs of
//! whole lines), first from the spool on disk and then from the queue in memory. New lines gather in the queue's open
//! chunk until that is sealed.

use std::time::{Duration, Instant};

use super::{BufferStage, BufferState};
use crate::delivery::chunk::LineChunk;
use crate::delivery::counts::SpoolReport;
use crate::policy::BufferLimits;

/// The longest pause that a peer can ask for with `Retry-After`.
const MAX_REQUESTED_PAUSE: Duration = Duration::from_secs(600);

/// The longest pause of the sink's own choice once the agent stops.
const MAX_PAUSE_WHILE_STOPPING: Duration = Duration::from_millis(500);

/// How many times the flush delay notifications gather at most, if more keep coming.
const MAX_GATHERING_DELAYS: u32 = 10;

/// The next thing for the sender to do.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::delivery) enum SenderStep {
    /// Send these chunks as one batch. They stay in the buffer until each is reported as answered.
    Send(Vec<LineChunk>),
    /// Wait for a wake-up, at most until the given time if there is one, and then ask again.
    Wait { until: Option<Instant> },
    /// End the thread.
    Stop,
}

/// A pause between two attempts to send the same batch. The sender keeps it while it waits, to check after each wake-up
/// whether the pause is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::delivery) struct RetryPause {
    /// The stage in which the pause began. A change of the stage ends the pause.
    stage: BufferStage,
    until: Instant,
}

/// The next thing for the sender to do during a [`RetryPause`].
#[derive(Debug, PartialEq, Eq)]
pub(in crate::delivery) enum RetryPauseStep {
    /// Wait for a wake-up or the end of the pause, and then ask again.
    Wait,
    /// Make the next attempt.
    Retry,
    /// End the thread, and leave the batch in the buffer.
    GiveUp,
}

impl BufferState {
    /// Returns when the sender next has something to send, or `None` if the buffer has nothing for it.
    pub(super) fn next_send_time(&self, now: Instant) -> Option<Instant> {
        if let Some(end) = self.end_of_gathering() {
            return Some(end.max(now));
        }
        let has_spooled_chunks = self.counts.spooled > 0 && self.can_spool;
        if has_spooled_chunks || !self.queue.sealed().is_empty() {
            return Some(now);
        }

        let open_since = self.queue.open_since()?;
        let is_urgent =
            self.durability_wait.is_some() || self.stage > BufferStage::Running || self.limits.is_for_notifications;
        if is_urgent { Some(now) } else { Some(open_since + self.limits.flush_delay) }
    }

    /// Returns when the notifications that gather are sent, or `None` if none have to wait.
    fn end_of_gathering(&self) -> Option<Instant> {
        let gathering = self.gathering?;
        // A durable receiver is satisfied by the spool, so it cuts the wait short only if there is none.
        if self.stage > BufferStage::Running || (self.durability_wait.is_some() && !self.can_spool) {
            return None;
        }
        let delay = self.limits.flush_delay;
        Some((gathering.latest + delay).min(gathering.first + delay * MAX_GATHERING_DELAYS))
    }

    /// Decides what the sender does next, and seals the open chunk if that is due.
    ///
    /// `spooled_batch` is the spool's oldest batch, which goes before anything in the queue. It is
    /// empty if the spool has nothing that can be read.
    pub(in crate::delivery) fn next_sender_step(&mut self, spooled_batch: Vec<LineChunk>, now: Instant) -> SenderStep {
        if let Some(end) = self.end_of_gathering()
            && now < end
        {
            return SenderStep::Wait { until: Some(end) };
        }
        let queue_send_time = if self.counts.queued > 0 { self.next_send_time(now) } else { None };
        self.gathering = None;

        let mut chunks = spooled_batch;
        if chunks.is_empty() && queue_send_time.is_some_and(|time| time <= now) {
            if self.queue.sealed().is_empty() {
                self.queue.seal();
            }
            let sealed = self.queue.sealed();
            chunks = collect_batch(&self.limits, |index| Some(sealed.get(index)?.chunk.clone()));
        }

        match self.stage {
            BufferStage::Finishing | BufferStage::Closed => SenderStep::Stop,
            _ if !chunks.is_empty() => SenderStep::Send(chunks),
            BufferStage::Draining => SenderStep::Stop,
            BufferStage::Running => SenderStep::Wait { until: queue_send_time },
        }
    }

    /// Notes that the sender has begun a request.
    pub(in crate::delivery) fn begin_attempt(&mut self, start: Instant) {
        self.attempt_start = Some(start);
    }

    /// Notes that the sender's request has ended, with any result, after `duration`.
    pub(in crate::delivery) fn end_attempt(&mut self, duration: Duration) {
        self.attempt_start = None;
        self.counts.sending_nanoseconds += duration.as_nanos() as u64;
    }

    /// Notes that an attempt has met an outage.
    pub(in crate::delivery) fn record_outage(&mut self, reason: String) {
        self.counts.retries += 1;
        self.failure = Some(reason);
    }

    /// Notes that the peer works again.
    pub(in crate::delivery) fn record_recovery(&mut self) {
        self.failure = None;
    }

    /// Notes that the reader of the sink's pipe has left. Later messages are dropped without being counted.
    pub(in crate::delivery) fn record_reader_left(&mut self) {
        self.has_reader_left = true;
    }

    /// Counts a chunk that the peer has answered for, and removes it from the queue unless it `was_spooled`.
    ///
    /// `uncounted_refusals` are the refused messages of the chunk's batch. The chunk takes as many of
    /// them as it can. `spool_report` is `None` if the sink has no spool.
    pub(in crate::delivery) fn record_answered_chunk(
        &mut self,
        chunk: &LineChunk,
        was_spooled: bool,
        uncounted_refusals: &mut u64,
        spool_report: Option<SpoolReport>,
        now: Instant,
    ) {
        let end_position = if was_spooled { None } else { self.remove_from_queue(chunk) };

        // A chunk that was the oldest of neither the spool nor the queue stays there, and is counted in its turn.
        if was_spooled || end_position.is_some() {
            let refused = chunk.message_count.min(*uncounted_refusals);
            *uncounted_refusals -= refused;
            self.counts.refused += refused;
            self.counts.delivered += chunk.message_count - refused;
        }

        if let Some(report) = spool_report {
            self.record_spool_report(report, now);
        }

        // The safe position mustn't pass older messages that are in the spool and not synced.
        if let Some(end_position) = end_position
            && self.safe_position >= self.spilled_position
        {
            self.mark_safe(end_position, now);
        }
    }

    /// Begins a pause after an outage, or returns `None` if the sender should give up at once.
    ///
    /// When the sink begins to stop, the pause in progress ends, so the sender makes one more attempt at once.
    /// It makes further attempts only if the spool can't take the remaining messages.
    pub(in crate::delivery) fn begin_retry_pause(&self, until: Instant) -> Option<RetryPause> {
        if self.stage == BufferStage::Draining && self.can_spool {
            return None;
        }
        Some(RetryPause { stage: self.stage, until })
    }

    /// Decides whether `pause` goes on.
    pub(in crate::delivery) fn next_retry_pause_step(&self, pause: RetryPause, now: Instant) -> RetryPauseStep {
        if self.stage >= BufferStage::Finishing {
            RetryPauseStep::GiveUp
        } else if self.stage == pause.stage && now < pause.until {
            RetryPauseStep::Wait
        } else {
            RetryPauseStep::Retry
        }
    }
}

/// Returns the oldest chunks that fit one batch together, and at least one if there is any.
///
/// `chunk_at` returns the chunk that has the given number of older ones before it.
pub(in crate::delivery) fn collect_batch(
    limits: &BufferLimits,
    mut chunk_at: impl FnMut(usize) -> Option<LineChunk>,
) -> Vec<LineChunk> {
    let mut chunks = Vec::new();
    let mut message_count = 0;
    let mut bytes = 0;
    while let Some(chunk) = chunk_at(chunks.len()) {
        message_count += chunk.message_count;
        bytes += chunk.lines.len();
        let can_join =
            limits.joins_chunks && message_count <= limits.max_batch_messages as u64 && bytes <= limits.max_batch_bytes;
        if !can_join && !chunks.is_empty() {
            break;
        }
        chunks.push(chunk);
    }
    chunks
}

/// Returns the length of the pause after an outage: the sink's own `backoff`, or the peer's `retry_after` if longer.
///
/// `jitter` is a random number from 0 to 1. It lengthens the peer's pause by up to a quarter, so that
/// a cluster's nodes don't all return in the same instant.
pub(in crate::delivery) fn retry_pause_length(
    stage: BufferStage,
    backoff: Duration,
    retry_after: Option<Duration>,
    jitter: f64,
) -> Duration {
    let own_pause = if stage == BufferStage::Running { backoff } else { backoff.min(MAX_PAUSE_WHILE_STOPPING) };
    let requested_pause = retry_after.unwrap_or_default().min(MAX_REQUESTED_PAUSE);
    own_pause.max(requested_pause.mul_f64(1.0 + jitter / 4.0))
}
