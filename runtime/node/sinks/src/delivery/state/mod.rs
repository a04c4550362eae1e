//! Makes every decision of a sink's buffer, without threads, locks, files or a clock.
//!
//! The buffer holds undelivered messages in chunks (runs of whole lines): in the queue, which is in memory, and in
//! the spool on disk. To spill is to move chunks from the queue to the spool. The peer is the sink's destination.
//!
//! Three threads share one [`BufferState`]. The router's thread adds lines, and is served by this
//! file. The sender asks what to send ([`sending`]), and the spool writer asks when to spill
//! ([`spilling`]). Each passes in the time, acts on the answer, and reports the result.
//!
//! A message's *position* is the number of messages that entered the queue before it. A message is
//! *safe* once the peer has answered for it, or once it is synced to the spool. A *durable* receiver
//! confirms data to its source only once the data is safe.

mod sending;
mod spilling;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use super::chunk::LineChunk;
use super::counts::{DeliveryCounts, SpoolReport};
use super::encoder::EncodedLines;
use super::queue::ChunkQueue;
use crate::policy::BufferLimits;
pub(super) use sending::{RetryPauseStep, SenderStep, collect_batch, retry_pause_length};
pub(super) use spilling::SpoolWriterStep;

/// An attempt that has had no answer for this long counts as an outage already.
const SILENCE_THRESHOLD: Duration = Duration::from_secs(5);

/// How far a sink has got in shutting down, which tells its threads whether to go on sending. A sink passes through the
/// stages in their order, and never returns to an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum BufferStage {
    /// Messages arrive, and gather for the flush delay.
    Running,
    /// No more messages arrive, and the remaining ones are sent without delay.
    Draining,
    /// The batch in progress may get its answer, but no further batch is begun.
    Finishing,
    /// The sink's threads should end.
    Closed,
}

/// A sink's ability to take more messages at present. The router decides from it whether new data should wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SinkCapacity {
    /// True if the queue has reached the size that the configuration key `queue_size` sets.
    pub is_full: bool,
    /// True if the peer accepts what it is sent, so that waiting for a full queue is worthwhile.
    pub is_working: bool,
    /// True if the sink can at present deliver or spool the messages that it is given.
    pub can_deliver_or_spool: bool,
}

/// The threads to wake after a change of the state. A field is true if the change has given that thread work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BufferWakeups {
    pub(super) sender: bool,
    pub(super) spool_writer: bool,
}

/// A pending request of durable receivers that their messages become safe. It makes the sink send or sync without the
/// usual delay. One value stands for all receivers that wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct DurabilityWait {
    /// The position after the newest message that anyone waits for.
    end_position: u64,
    /// The time at which the wait began, or at which older messages last became safe.
    since: Instant,
}

/// The arrival of the notifications that wait for others to be sent with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct NotificationGathering {
    first: Instant,
    latest: Instant,
}

/// The state machine of a sink's buffer: the queue, the counters, and what is known of the peer and the spool.
pub(super) struct BufferState {
    limits: BufferLimits,
    queue: ChunkQueue,
    counts: DeliveryCounts,
    stage: BufferStage,
    /// The position before which all messages are safe.
    safe_position: u64,
    /// The wait in progress. `None` means that nobody waits for messages to become safe.
    durability_wait: Option<DurabilityWait>,
    /// The notifications that have come since the latest batch was made. Other sinks always have `None`.
    gathering: Option<NotificationGathering>,
    /// The start of the attempt in progress. `None` means that the sender makes none.
    attempt_start: Option<Instant>,
    /// The reason of the current outage. `None` means that the peer has accepted a request since, or never failed.
    failure: Option<String>,
    /// True if the sink is a pipe whose reader has left.
    has_reader_left: bool,
    /// True if the sink is configured with a spool.
    has_spool: bool,
    /// True if the sink has a spool, and the latest attempt to append to it hasn't failed.
    can_spool: bool,
    /// The end position of the chunk that was spilled last.
    spilled_position: u64,
    /// The time at which the spool writer's latest wait ends by itself. `None` means that the wait has no limit.
    spool_writer_deadline: Option<Instant>,
}

impl BufferState {
    pub(super) fn new(limits: BufferLimits, queue: ChunkQueue, has_spool: bool) -> Self {
        Self {
            limits,
            queue,
            counts: DeliveryCounts::default(),
            stage: BufferStage::Running,
            safe_position: 0,
            durability_wait: None,
            gathering: None,
            attempt_start: None,
            failure: None,
            has_reader_left: false,
            has_spool,
            can_spool: has_spool,
            spilled_position: 0,
            spool_writer_deadline: None,
        }
    }

    pub(super) fn counts(&self) -> DeliveryCounts {
        self.counts
    }

    pub(super) fn stage(&self) -> BufferStage {
        self.stage
    }

    /// Returns the position before which all messages are safe.
    pub(super) fn safe_position(&self) -> u64 {
        self.safe_position
    }

    /// Returns true if the sink is a pipe whose reader has left.
    pub(super) fn has_reader_left(&self) -> bool {
        self.has_reader_left
    }

    /// Runs `change`, and returns its result with the threads that must be woken because of it.
    pub(super) fn apply<T>(&mut self, now: Instant, change: impl FnOnce(&mut Self) -> T) -> (T, BufferWakeups) {
        let old_stage = self.stage;
        let old_send_time = self.next_send_time(now);

        let result = change(self);

        let has_stage_changed = self.stage != old_stage;
        let wakeups = BufferWakeups {
            sender: has_stage_changed || self.next_send_time(now) != old_send_time,
            spool_writer: has_stage_changed || self.must_spill_before_deadline(now),
        };
        (result, wakeups)
    }

    /// Queues the router's messages, and returns true if any are lost instead because the queue is full.
    ///
    /// A queue that isn't full takes all of the messages, even if they overfill it.
    pub(super) fn accept(&mut self, encoded: &EncodedLines, may_exceed_capacity: bool, now: Instant) -> bool {
        if self.has_reader_left {
            return false;
        }
        self.counts.received += (encoded.message_count + encoded.refused_count) as u64;
        self.counts.refused += encoded.refused_count as u64;
        self.counts.skipped += encoded.skipped_count as u64;
        self.counts.misaddressed += encoded.misaddressed_count as u64;

        if self.is_full() && !may_exceed_capacity {
            self.counts.lost += encoded.message_count as u64;
            return encoded.message_count > 0;
        }

        let appended_bytes = self.queue.push(&encoded.lines, encoded.message_count, &self.limits, now);
        self.counts.queued += encoded.message_count as u64;
        self.counts.queue_bytes += appended_bytes as u64;

        if self.limits.is_for_notifications && encoded.message_count > 0 {
            let first = self.gathering.map_or(now, |gathering| gathering.first);
            self.gathering = Some(NotificationGathering { first, latest: now });
        }
        false
    }

    /// Returns the sink's ability to take more messages, or `None` if the sink is a pipe whose reader has left.
    ///
    /// `awaits_predecessor` is true while the sink that this one replaces hasn't handed over.
    pub(super) fn capacity(&self, awaits_predecessor: bool, now: Instant) -> Option<SinkCapacity> {
        if self.has_reader_left {
            return None;
        }
        let is_working = !self.is_failing(now);
        Some(SinkCapacity {
            is_full: self.is_full(),
            is_working,
            can_deliver_or_spool: !awaits_predecessor && (is_working || self.can_spool),
        })
    }

    /// Returns why the sink can't deliver, or `None` if it can.
    pub(super) fn failure(&self, now: Instant) -> Option<String> {
        if self.failure.is_none() && self.is_peer_silent(now) {
            return Some("its peer doesn't answer".into());
        }
        self.failure.clone()
    }

    /// Notes that someone waits for all messages so far to become safe, and returns the position to wait for.
    pub(super) fn request_durability(&mut self, now: Instant) -> u64 {
        let end_position = self.queue.end_position();
        if self.safe_position < end_position {
            let since = self.durability_wait.map_or(now, |wait| wait.since);
            self.durability_wait = Some(DurabilityWait { end_position, since });
        }
        end_position
    }

    /// Moves on to `stage`, unless the sink is past it already.
    pub(super) fn advance_to(&mut self, stage: BufferStage) {
        self.stage = self.stage.max(stage);
    }

    /// Moves on to the last stage, and seals the open chunk so that it can be spilled.
    pub(super) fn close(&mut self) {
        self.stage = BufferStage::Closed;
        self.queue.seal();
    }

    /// Empties the queue, and returns its chunks. The caller must count their messages elsewhere.
    pub(super) fn take_all_chunks(&mut self) -> Vec<LineChunk> {
        self.counts.queued = 0;
        self.counts.queue_bytes = 0;
        self.queue.take_all()
    }

    /// Adds the counters of the sink's predecessor, and puts the predecessor's `chunks` before the queue's own.
    pub(super) fn inherit(&mut self, chunks: Vec<LineChunk>, counts: &DeliveryCounts) {
        self.counts = self.counts.plus(counts);
        for chunk in chunks.into_iter().rev() {
            self.counts.queued += chunk.message_count;
            self.counts.queue_bytes += chunk.lines.len() as u64;
            self.queue.push_inherited(chunk);
        }
    }

    /// Updates the counters from the spool's report. If the spool is empty, nobody need wait for spilled messages.
    pub(super) fn record_spool_report(&mut self, report: SpoolReport, now: Instant) {
        self.counts.recovered += report.newly_recovered;
        self.counts.lost += report.newly_lost;
        self.counts.spooled = report.messages;
        self.counts.spool_bytes = report.bytes;
        if report.messages == 0 {
            self.mark_safe(self.spilled_position, now);
        }
    }

    fn is_full(&self) -> bool {
        self.counts.queue_bytes >= self.limits.max_queue_bytes as u64
    }

    /// Returns true if the attempt in progress has had no answer for [`SILENCE_THRESHOLD`].
    fn is_peer_silent(&self, now: Instant) -> bool {
        self.attempt_start.is_some_and(|start| now >= start + SILENCE_THRESHOLD)
    }

    /// Returns true if the peer has an outage or is silent.
    fn is_failing(&self, now: Instant) -> bool {
        self.failure.is_some() || self.is_peer_silent(now)
    }

    /// Removes `chunk` from the queue if it is the oldest one there, and returns its end position.
    fn remove_from_queue(&mut self, chunk: &LineChunk) -> Option<u64> {
        let end_position = self.queue.remove_oldest(chunk.id)?;
        self.counts.queued -= chunk.message_count;
        self.counts.queue_bytes -= chunk.lines.len() as u64;
        Some(end_position)
    }

    /// Notes that all messages before `position` are safe.
    fn mark_safe(&mut self, position: u64, now: Instant) {
        if position <= self.safe_position {
            return;
        }
        self.safe_position = position;

        // If the wait goes on, the peer's grace period starts again. Otherwise a busy relay would spill everything.
        self.durability_wait = match self.durability_wait {
            Some(wait) if wait.end_position > position => Some(DurabilityWait { since: now, ..wait }),
            _ => None,
        };
    }
}

/// Returns the earlier of two times, where `None` stands for never.
pub(super) fn earlier(first: Option<Instant>, second: Option<Instant>) -> Option<Instant> {
    match (first, second) {
        (Some(first), Some(second)) => Some(first.min(second)),
        _ => first.or(second),
    }
}
