//! Decides when a sink's messages move from its queue to its spool.
//!
//! The queue is in memory and the spool is on disk. A move is called a spill, and the spool writer is the thread that
//! does it. It moves sealed chunks, which are runs of lines that take no more. A durable receiver is one that waits
//! until the peer (the sink's destination) has its messages or they are synced to disk, which makes them safe.

use std::time::{Duration, Instant};

use super::{BufferStage, BufferState, SILENCE_THRESHOLD, earlier};
use crate::delivery::queue::QueuedChunk;

/// The time that a working peer gets to take the messages that a durable receiver waits for, before they are spilled.
const DURABILITY_GRACE_PERIOD: Duration = Duration::from_millis(50);

/// The time for which messages gather in memory during an outage. A crash can then cost that much.
const OUTAGE_SPILL_DELAY: Duration = Duration::from_secs(1);

/// The next thing for the spool writer to do.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::delivery) enum SpoolWriterStep {
    /// Move the sealed chunks to the spool, and then sync the spool if `must_sync`.
    Spill { must_sync: bool },
    /// Wait for a wake-up, at most until the given time if there is one, and then ask again.
    Wait { until: Option<Instant> },
    /// End the thread.
    Stop,
}

impl BufferState {
    /// Returns when the spool writer next has something to write or to sync, or `None` if it has no such work.
    pub(super) fn next_spill_time(&self, now: Instant) -> Option<Instant> {
        let is_failing = self.is_failing(now);
        let mut spill_time = None;

        // The attempt in progress becomes an outage if it gets no answer.
        if !is_failing && let Some(start) = self.attempt_start {
            spill_time = Some(start + SILENCE_THRESHOLD);
        }

        // A durable receiver waits for the peer only if that works and has caught up.
        if let Some(wait) = self.durability_wait {
            let is_behind = is_failing || self.counts.spooled > 0;
            let end_of_wait = if is_behind { wait.since } else { wait.since + DURABILITY_GRACE_PERIOD };
            spill_time = earlier(spill_time, Some(end_of_wait));
        }

        if self.limits.is_for_notifications && self.counts.queued > 0 {
            return Some(now);
        }

        let is_over_half_full = self.counts.queue_bytes > self.limits.max_queue_bytes as u64 / 2;
        if !self.queue.sealed().is_empty() && (is_failing || is_over_half_full) {
            spill_time = earlier(spill_time, Some(now));
        }

        if is_failing && let Some(open_since) = self.queue.open_since() {
            spill_time = earlier(spill_time, Some(open_since + OUTAGE_SPILL_DELAY));
        }
        spill_time
    }

    /// Returns true if the spool writer has work before its wait would end by itself.
    pub(super) fn must_spill_before_deadline(&self, now: Instant) -> bool {
        if !self.has_spool {
            return false;
        }
        let Some(spill_time) = self.next_spill_time(now) else { return false };
        self.spool_writer_deadline.is_none_or(|deadline| spill_time < deadline)
    }

    /// Decides what the spool writer does next. A spill begins no earlier than `not_before`, and seals the open chunk.
    pub(in crate::delivery) fn next_spool_writer_step(&mut self, not_before: Instant, now: Instant) -> SpoolWriterStep {
        if self.stage == BufferStage::Closed {
            return SpoolWriterStep::Stop;
        }

        let spill_time = self.next_spill_time(now).map(|time| time.max(not_before));
        if spill_time.is_none_or(|time| time > now) {
            self.spool_writer_deadline = spill_time;
            return SpoolWriterStep::Wait { until: spill_time };
        }

        // Sealing while the spool takes nothing would only make many small chunks.
        if self.can_spool || self.queue.sealed().is_empty() {
            self.queue.seal();
        }
        SpoolWriterStep::Spill { must_sync: self.durability_wait.is_some() || self.limits.is_for_notifications }
    }

    pub(in crate::delivery) fn sealed_chunk_count(&self) -> usize {
        self.queue.sealed().len()
    }

    /// Returns the next chunk to spill, which stays in the queue until the spill is reported.
    pub(in crate::delivery) fn oldest_sealed_chunk(&self) -> Option<QueuedChunk> {
        self.queue.sealed().front().cloned()
    }

    /// Notes the result of an attempt to append `queued` to the spool, and removes it from the queue if `is_written`.
    pub(in crate::delivery) fn record_spill(&mut self, queued: &QueuedChunk, is_written: bool) {
        if is_written {
            self.remove_from_queue(&queued.chunk);
            self.spilled_position = queued.end_position;
        }
        self.can_spool = is_written;
    }

    /// Notes that the spool is synced, which makes all spilled messages safe.
    pub(in crate::delivery) fn record_spool_synced(&mut self, now: Instant) {
        self.mark_safe(self.spilled_position, now);
    }
}
