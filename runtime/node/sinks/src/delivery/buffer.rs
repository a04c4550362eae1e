//! Shares a sink's queue and spool between the router, the sender and the spool writer.
//!
//! This file has the locks and the wake-ups. [`BufferState`] makes the decisions.
//!
//! Messages wait in chunks (runs of whole lines), in the queue (in memory) or in the spool (on disk). The sender is the
//! thread that delivers them. The spool writer is the thread that spills chunks, which means moving them from the queue
//! to the spool. Only a sealed chunk, which takes no more lines, is sent or spilled. The safe position is the number of
//! messages, counted from the first, that are all delivered or synced to disk.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ccrt_system::lock;
use tokio::sync::watch;

use super::chunk::LineChunk;
use super::counts::DeliveryCounts;
use super::queue::ChunkQueue;
use super::spool::DiskSpool;
use super::state::{BufferState, RetryPauseStep, SenderStep, SinkCapacity, SpoolWriterStep, collect_batch, earlier};
use crate::policy::DeliveryPolicy;

/// The time after which an idle sender tries again to read a spool that it couldn't open.
const UNREADABLE_SPOOL_RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// A sink's queue and spool, which together hold its undelivered messages in order.
///
/// A thread that takes both locks takes the spool's first. The router's thread takes only the lock
/// of `shared` while the sink runs, and no thread holds that lock during disk or network access.
pub(super) struct SinkBuffer {
    pub(super) sink_name: String,
    pub(super) policy: DeliveryPolicy,
    /// The spool. `None` means that the sink has none, or has closed it.
    spool: Mutex<Option<DiskSpool>>,
    shared: Mutex<SharedBufferState>,
    sender_wakeup: Condvar,
    spool_writer_wakeup: Condvar,
    /// A copy of the state's safe position for asynchronous waiters. It is written under the lock of `shared`.
    safe_position: watch::Sender<u64>,
}

/// The parts of a [`SinkBuffer`] that change under one lock.
struct SharedBufferState {
    state: BufferState,
    /// The buffer of the sink that a reload has replaced by this one, until that sink has handed over.
    predecessor: Option<Arc<SinkBuffer>>,
}

impl SinkBuffer {
    pub(super) fn new(
        sink_name: String,
        policy: DeliveryPolicy,
        queue: ChunkQueue,
        predecessor: Option<Arc<Self>>,
    ) -> Self {
        let spool = policy.spool.clone().map(|options| DiskSpool::new(sink_name.clone(), options));
        let state = BufferState::new(policy.limits, queue, spool.is_some());
        Self {
            sink_name,
            policy,
            spool: Mutex::new(spool),
            shared: Mutex::new(SharedBufferState { state, predecessor }),
            sender_wakeup: Condvar::new(),
            spool_writer_wakeup: Condvar::new(),
            safe_position: watch::Sender::new(0),
        }
    }

    /// Runs `change` with the state and the current time, and wakes the threads to which that gives work.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut BufferState, Instant) -> T) -> T {
        let mut shared = lock(&self.shared);
        let now = Instant::now();
        let (result, wakeups) = shared.state.apply(now, |state| change(state, now));
        drop(shared);

        if wakeups.sender {
            self.sender_wakeup.notify_one();
        }
        if wakeups.spool_writer {
            self.spool_writer_wakeup.notify_one();
        }
        result
    }

    /// Runs `access` with the state, and wakes no thread. A change that gives a thread work needs [`Self::update`].
    pub(super) fn with_state<T>(&self, access: impl FnOnce(&mut BufferState) -> T) -> T {
        access(&mut lock(&self.shared).state)
    }

    /// Returns the sink's counters, including those of the sinks that it has replaced.
    pub(super) fn counts(&self) -> DeliveryCounts {
        // The lock is held throughout, so that a handover can't count a message twice.
        let shared = lock(&self.shared);
        match &shared.predecessor {
            Some(predecessor) => shared.state.counts().plus(&predecessor.counts()),
            None => shared.state.counts(),
        }
    }

    /// Returns the sink's ability to take more messages, or `None` if the sink is a pipe whose reader has left.
    pub(super) fn capacity(&self) -> Option<SinkCapacity> {
        let shared = lock(&self.shared);
        shared.state.capacity(shared.predecessor.is_some(), Instant::now())
    }

    /// Returns a receiver of the position before which all messages are delivered or synced.
    pub(super) fn watch_safe_position(&self) -> watch::Receiver<u64> {
        self.safe_position.subscribe()
    }

    /// Tells the waiters if the safe position has advanced. Call this after each change that can advance it.
    fn publish_safe_position(&self, state: &BufferState) {
        let position = state.safe_position();
        self.safe_position.send_if_modified(|published| {
            let has_advanced = *published < position;
            *published = position;
            has_advanced
        });
    }

    /// Takes over from the predecessor: the chunks that it had in memory, its spool and its counters.
    pub(super) fn inherit(&self, chunks: Vec<LineChunk>, counts: &DeliveryCounts) {
        if let Some(spool) = lock(&self.spool).as_mut() {
            spool.add_inherited_messages(counts.spooled);
        }
        let mut shared = lock(&self.shared);
        shared.predecessor = None;
        shared.state.inherit(chunks, counts);
    }

    /// Waits until a batch is due, and returns its chunks. Returns `None` when the sender should end.
    ///
    /// The chunks stay in the buffer until they are passed to [`Self::remove_answered`]. At `empty_batch_time`, a batch
    /// is due even without chunks.
    pub(super) fn wait_for_batch(&self, empty_batch_time: Option<Instant>) -> Option<Vec<LineChunk>> {
        loop {
            let mut spool_guard = lock(&self.spool);
            let mut spooled_batch = Vec::new();
            let mut spool_retry_time = None;
            if let Some(spool) = spool_guard.as_mut() {
                spooled_batch = collect_batch(&self.policy.limits, |index| spool.chunk_at(index).cloned());
                if spool.has_unopened_folder() {
                    spool_retry_time = Some(Instant::now() + UNREADABLE_SPOOL_RETRY_INTERVAL);
                }
            }

            // The spool stays locked until the decision is made, so that no chunk is spilled in between and overtaken.
            let mut shared = lock(&self.shared);
            let now = Instant::now();
            if let Some(spool) = spool_guard.as_mut() {
                shared.state.record_spool_report(spool.take_report(), now);
                self.publish_safe_position(&shared.state);
            }
            let step = shared.state.next_sender_step(spooled_batch, now);
            drop(spool_guard);

            match step {
                SenderStep::Send(chunks) => return Some(chunks),
                SenderStep::Stop => return None,
                SenderStep::Wait { .. } if empty_batch_time.is_some_and(|time| time <= now) => return Some(Vec::new()),
                SenderStep::Wait { until } => {
                    let until = earlier(until, earlier(spool_retry_time, empty_batch_time));
                    drop(wait(&self.sender_wakeup, shared, until));
                }
            }
        }
    }

    /// Removes the chunks of a batch that the peer has accepted, apart from `refused_count` of their messages.
    pub(super) fn remove_answered(&self, chunks: &[LineChunk], mut refused_count: u64) {
        let mut spool_guard = lock(&self.spool);
        for chunk in chunks {
            let mut was_spooled = false;
            let mut spool_report = None;
            if let Some(spool) = spool_guard.as_mut() {
                was_spooled = !spool.is_empty() && spool.remove_oldest(chunk.id);
                spool_report = Some(spool.take_report());
            }

            let mut shared = lock(&self.shared);
            shared.state.record_answered_chunk(chunk, was_spooled, &mut refused_count, spool_report, Instant::now());
            self.publish_safe_position(&shared.state);
        }
    }

    /// Waits until `until` or the next stage of stopping. Returns true if the sender should make another attempt.
    pub(super) fn pause_before_retry(&self, until: Instant) -> bool {
        let mut shared = lock(&self.shared);
        let Some(pause) = shared.state.begin_retry_pause(until) else { return false };
        loop {
            match shared.state.next_retry_pause_step(pause, Instant::now()) {
                RetryPauseStep::Wait => shared = wait(&self.sender_wakeup, shared, Some(until)),
                RetryPauseStep::Retry => return true,
                RetryPauseStep::GiveUp => return false,
            }
        }
    }

    /// Waits until a spill is due, which is not before `not_before`. Returns `None` when the spool writer should end.
    pub(super) fn wait_for_spill(&self, not_before: Instant) -> Option<SpillRequest> {
        loop {
            let mut shared = lock(&self.shared);
            match shared.state.next_spool_writer_step(not_before, Instant::now()) {
                SpoolWriterStep::Spill { must_sync } => {
                    // Space stays free so that the whole queue can still be spilled when the sink stops.
                    return Some(SpillRequest { reserved_bytes: self.policy.limits.max_queue_bytes, must_sync });
                }
                SpoolWriterStep::Stop => return None,
                SpoolWriterStep::Wait { until } => drop(wait(&self.spool_writer_wakeup, shared, until)),
            }
        }
    }

    /// Moves the sealed chunks to the spool, and returns false if writing or syncing has failed.
    pub(super) fn spill(&self, request: SpillRequest) -> bool {
        let is_written = self.write_sealed_chunks(request.reserved_bytes);
        if !request.must_sync {
            return is_written;
        }
        let is_synced = self.sync_spool();
        is_written && is_synced
    }

    /// Appends the chunks that are sealed at the time of the call, and returns false if the spool refuses one.
    fn write_sealed_chunks(&self, reserved_bytes: usize) -> bool {
        let chunk_count = self.with_state(|state| state.sealed_chunk_count());
        for _ in 0..chunk_count {
            // The spool is locked anew for each chunk, so that the sender can go on in between.
            let mut spool_guard = lock(&self.spool);
            let Some(spool) = spool_guard.as_mut() else { break };
            let Some(oldest) = self.with_state(|state| state.oldest_sealed_chunk()) else { break };

            let is_written = spool.append(&oldest.chunk, reserved_bytes);
            self.update(|state, now| {
                state.record_spill(&oldest, is_written);
                state.record_spool_report(spool.take_report(), now);
                self.publish_safe_position(state);
            });
            if !is_written {
                return false;
            }
        }
        true
    }

    /// Syncs the spool if there is one, which makes its messages safe. Returns false if that fails.
    fn sync_spool(&self) -> bool {
        let mut spool_guard = lock(&self.spool);
        let Some(spool) = spool_guard.as_mut() else { return true };
        if !spool.sync() {
            return false;
        }

        let mut shared = lock(&self.shared);
        shared.state.record_spool_synced(Instant::now());
        self.publish_safe_position(&shared.state);
        true
    }

    /// Tells the threads to end, spills the queue and closes the spool. Returns the chunks that couldn't be spilled.
    pub(super) fn close(&self) -> Vec<LineChunk> {
        self.update(|state, _| state.close());

        if let Some(spool) = lock(&self.spool).as_mut() {
            spool.allow_reopening_now();
        }
        self.spill(SpillRequest { reserved_bytes: 0, must_sync: true });
        *lock(&self.spool) = None;

        self.with_state(BufferState::take_all_chunks)
    }
}

/// The instructions for one call of [`SinkBuffer::spill`]: the space to leave free in the spool, and whether to sync
/// it.
#[derive(Clone, Copy)]
pub(super) struct SpillRequest {
    /// The part of the spool's size limit (the configuration key `max_size`) that should stay free.
    reserved_bytes: usize,
    /// True if the spool is synced afterwards.
    must_sync: bool,
}

/// Releases the lock until `wakeup` is notified or the time `until` has come, and then takes the lock again.
fn wait<'a>(
    wakeup: &Condvar,
    shared: MutexGuard<'a, SharedBufferState>,
    until: Option<Instant>,
) -> MutexGuard<'a, SharedBufferState> {
    let timeout = match until {
        Some(until) => until.saturating_duration_since(Instant::now()),
        None => Duration::MAX,
    };
    let (shared, _) = wakeup.wait_timeout(shared, timeout).unwrap_or_else(PoisonError::into_inner);
    shared
}
