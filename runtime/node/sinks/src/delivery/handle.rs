//! Starts a sink's threads, and gives the router its handle to the running sink.
//!
//! Messages wait in chunks (runs of whole lines) in the queue, which is in memory, or are spilled (moved) to the spool
//! on disk. The sender is the thread that delivers them to the peer, which is the sink's destination.

use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ccrt_message::{Batch, SeriesId, SeriesTable};

use super::addressing::{SinkAddressing, SinkNames};
use super::buffer::SinkBuffer;
use super::chunk::{ChunkFormat, LineChunk};
use super::counts::DeliveryCounts;
use super::encoder::{EncodedLines, SinkEncoder};
use super::queue::ChunkQueue;
use super::sender::BatchSender;
use super::spool_writer::start_spool_writer;
use super::state::{BufferStage, BufferState, SinkCapacity};
use crate::policy::DeliveryPolicy;
use crate::sink_type::ConfiguredTransport;

/// The time before its deadline from which a closing sink begins no batch, so that the last one can get its answer.
const LAST_ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// The longest time that a sink waits for its peer when a reload replaces or removes the sink.
const RELOAD_CLOSE_TIMEOUT: Duration = Duration::from_secs(8);

/// The least time between two log lines that say that the queue is full.
const FULL_QUEUE_LOG_INTERVAL: Duration = Duration::from_secs(60);

/// A running sink, as the router uses it to queue messages, read the counters and close the sink. A handle must always
/// be used with the same [`SeriesTable`].
pub struct SinkHandle {
    buffer: Arc<SinkBuffer>,
    encoder: SinkEncoder,
    /// A channel that carries nothing, and disconnects when the sender's thread ends.
    sender_ended: mpsc::Receiver<()>,
    /// True once the log has said that line protocol can't carry some messages.
    has_logged_unencodable: bool,
    /// The time at which the log last said that the queue is full. `None` means never.
    full_queue_logged_at: Option<Instant>,
}

impl SinkHandle {
    /// Starts the sink's threads. `predecessor` is the running sink that a reload replaces by this one.
    pub(crate) fn start(
        name: String,
        configured: ConfiguredTransport,
        policy: DeliveryPolicy,
        predecessor: Option<Self>,
    ) -> io::Result<Self> {
        let ConfiguredTransport { transport, line_options, .. } = configured;
        let queue = ChunkQueue::new(ChunkFormat::from(&line_options), random_chunk_id()?);
        let predecessor_buffer = predecessor.as_ref().map(|handle| Arc::clone(&handle.buffer));
        let addressing = SinkAddressing::new(name.clone(), SinkNames::new(vec![name.clone()]));
        let encoder = SinkEncoder::new(line_options.clone(), addressing, policy.limits.is_for_notifications);
        let buffer = Arc::new(SinkBuffer::new(name, policy, queue, predecessor_buffer));

        let sender = BatchSender::new(Arc::clone(&buffer), transport, line_options);
        let thread_buffer = Arc::clone(&buffer);
        let (sender_running, sender_ended) = mpsc::channel();
        thread::Builder::new().name("sink".into()).spawn(move || {
            // The predecessor has older messages, and owns the spool until it has handed over.
            if let Some(predecessor) = predecessor {
                predecessor.hand_over(&thread_buffer);
            }
            start_spool_writer(&thread_buffer);
            sender.run();
            drop(sender_running);
        })?;

        Ok(Self { buffer, encoder, sender_ended, has_logged_unencodable: false, full_queue_logged_at: None })
    }

    /// Queues the messages of `batch`, or counts them as lost if the queue is full. Never waits for the peer.
    ///
    /// With `may_exceed_capacity`, a full queue takes the messages anyway. The router allows that for a payload that
    /// has found the queue not yet full, so that the payload is taken whole.
    pub fn send(&mut self, batch: &Batch, table: &SeriesTable, may_exceed_capacity: bool) {
        self.encoder.write(batch, table);
        let mut encoded = std::mem::take(&mut self.encoder.encoded);
        self.send_encoded(&encoded, may_exceed_capacity);

        // The encoder gets its memory back for the next batch.
        encoded.clear();
        self.encoder.encoded = encoded;
    }

    /// Returns an encoder for this sink, with which another thread can do most of the work of sending.
    pub fn encoder(&self) -> SinkEncoder {
        self.encoder.replica()
    }

    /// Tells the sink the names of all sinks, so that it can count and log an address that none of them has.
    ///
    /// The [encoders](Self::encoder) that exist already keep the former names.
    pub fn set_sink_names(&mut self, names: Arc<SinkNames>) {
        self.encoder.set_sink_names(names);
    }

    /// Returns true if the sink takes only the messages that are addressed to it.
    pub fn takes_only_addressed(&self) -> bool {
        self.buffer.policy.limits.is_for_notifications
    }

    /// Does what [`send`](Self::send) does, for lines that an [`encoder`](Self::encoder) of this sink has written.
    pub fn send_encoded(&mut self, encoded: &EncodedLines, may_exceed_capacity: bool) {
        let sink_name = &self.buffer.sink_name;
        if encoded.refused_count > 0 && !self.has_logged_unencodable {
            self.has_logged_unencodable = true;
            tracing::error!("sink {sink_name}: leaving out messages that line protocol can't carry");
        }

        let has_lost_messages = self.buffer.update(|state, now| state.accept(encoded, may_exceed_capacity, now));

        if has_lost_messages && self.full_queue_logged_at.is_none_or(|time| time.elapsed() > FULL_QUEUE_LOG_INTERVAL) {
            tracing::error!("sink {sink_name}: its queue is full, so new messages are lost until it catches up");
            self.full_queue_logged_at = Some(Instant::now());
        }
    }

    /// Returns the sink's ability to take more messages, or `None` if the sink is a pipe whose reader has left.
    pub fn capacity(&self) -> Option<SinkCapacity> {
        self.buffer.capacity()
    }

    /// Returns the size in bytes that the configuration key `queue_size` sets.
    pub fn queue_size(&self) -> usize {
        self.buffer.policy.limits.max_queue_bytes
    }

    /// Makes the sink deliver the messages that it has queued so far, or sync them to its spool, without delay.
    ///
    /// The future gives true once that is done, and false if the sink ends first.
    pub fn deliver_or_sync(&self) -> impl Future<Output = bool> + Send + use<> {
        let mut safe_position = self.buffer.watch_safe_position();
        let end_position = self.buffer.update(BufferState::request_durability);
        async move { safe_position.wait_for(|&position| position >= end_position).await.is_ok() }
    }

    /// Forgets the series that the table has retired (removed), since their ids may be given to other series.
    pub fn retire(&mut self, series: &[SeriesId]) {
        self.encoder.retire(series);
    }

    /// Returns true if the sink is a pipe whose reader has left, as `head` does.
    pub fn has_reader_left(&self) -> bool {
        self.buffer.with_state(|state| state.has_reader_left())
    }

    /// Returns what has become of the sink's messages so far, including those of the sinks that it has replaced.
    pub fn delivery_counts(&self) -> DeliveryCounts {
        self.buffer.counts()
    }

    /// Returns why the sink can't deliver at present, or `None` if it can.
    pub fn failure(&self) -> Option<String> {
        self.buffer.with_state(|state| state.failure(Instant::now()))
    }

    /// Tells the sink that no more messages will come, so that it sends the remaining ones without delay.
    pub fn drain(&self) {
        self.buffer.update(|state, _| state.advance_to(BufferStage::Draining));
    }

    /// Closes the sink on a new thread, which returns the final counters. Returns `None` if no thread can be started.
    pub fn close_in_background(self) -> Option<JoinHandle<DeliveryCounts>> {
        let close = move || self.close(Instant::now() + RELOAD_CLOSE_TIMEOUT);
        thread::Builder::new().name("sink".into()).spawn(close).ok()
    }

    /// Delivers until `deadline` at the latest, spills the remaining messages, and returns the final counters.
    pub fn close(self, deadline: Instant) -> DeliveryCounts {
        let last_batch_start = deadline.checked_sub(LAST_ANSWER_TIMEOUT).unwrap_or(deadline);
        let unspilled_chunks = self.stop(last_batch_start, deadline);

        let mut counts = self.buffer.counts();
        counts.lost += std::mem::take(&mut counts.queued);
        counts.lost += unspilled_chunks.iter().map(|chunk| chunk.message_count).sum::<u64>();

        // A reader that has left didn't want the remaining messages.
        if self.has_reader_left() {
            return DeliveryCounts { lost: 0, ..counts };
        }

        let name = &self.buffer.sink_name;
        let DeliveryCounts { delivered, refused, lost, spooled, .. } = counts;
        if lost + refused > 0 {
            tracing::error!("sink {name}: {delivered} messages delivered, {refused} refused, {lost} lost");
        }
        if spooled > 0 {
            tracing::warn!("sink {name}: {spooled} messages stay in its spool until the next start");
        }
        counts
    }

    /// Takes the sink through its last stages, and returns the chunks that were neither delivered nor spilled.
    ///
    /// No batch is begun after `last_batch_start`, so that the one in progress can get its answer by `deadline`.
    fn stop(&self, last_batch_start: Instant, deadline: Instant) -> Vec<LineChunk> {
        self.enter_stage_and_wait(BufferStage::Draining, last_batch_start);
        self.enter_stage_and_wait(BufferStage::Finishing, deadline);
        self.buffer.close()
    }

    /// Moves on to `stage`, and waits until the sender has ended or the time `until` has come.
    fn enter_stage_and_wait(&self, stage: BufferStage, until: Instant) {
        self.buffer.update(|state, _| state.advance_to(stage));
        let _ = self.sender_ended.recv_timeout(until.saturating_duration_since(Instant::now()));
    }

    /// Stops this sink after its batch in progress, and passes its remaining messages and its counters to `successor`.
    fn hand_over(self, successor: &SinkBuffer) {
        self.buffer.update(|state, _| state.advance_to(BufferStage::Finishing));
        let unspilled_chunks = self.stop(Instant::now(), Instant::now() + RELOAD_CLOSE_TIMEOUT);

        let mut counts = self.buffer.counts();
        if let Some(folder) = self.buffer.policy.spool_folder()
            && counts.spooled > 0
            && successor.policy.spool_folder() != Some(folder)
        {
            let abandoned = std::mem::take(&mut counts.spooled);
            tracing::error!(
                "sink {}: {abandoned} messages stay in {}, which is its spool no more",
                successor.sink_name,
                folder.display()
            );
            counts.lost += abandoned;
            counts.spool_bytes = 0;
        }
        successor.inherit(unspilled_chunks, &counts);
    }
}

/// Returns a random id for a sink's first chunk, so that the ids of different sinks and nodes don't collide.
fn random_chunk_id() -> io::Result<u128> {
    let mut bytes = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(u128::from_le_bytes(bytes))
}
