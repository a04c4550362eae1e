//! Sends a sink's batches: it retries after an outage, and splits a batch that the peer refuses.
//!
//! A batch is the lines of one request, joined from chunks (runs of whole lines) that wait in the sink's buffer. The
//! peer is the sink's destination. An outage is a failure that isn't the data's fault, and a probe is an empty batch
//! that tells the two apart.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ccrt_message::line_protocol::WriteOptions;
use ccrt_system::FailureLog;

use super::buffer::SinkBuffer;
use super::chunk::LineChunk;
use super::state::{BufferStage, BufferState, retry_pause_length};
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError};

/// The number of probes in a row that may meet an outage before the sender blames the data anyway.
const MAX_INCONCLUSIVE_PROBES: u32 = 5;

/// The number of failures in a row up to which each new reason is logged. After that, only powers of two are.
const ALWAYS_LOGGED_FAILURES: u32 = 4;

/// The worker on a sink's thread that takes batches from the buffer, and sends each until the peer has answered for it.
pub(super) struct BatchSender {
    buffer: Arc<SinkBuffer>,
    transport: Box<dyn SinkTransport>,
    /// The form of the lines that the transport expects.
    line_options: WriteOptions,
    /// The outages since the peer last worked.
    failure_log: FailureLog,
    /// The number of messages that the peer has refused since the sender started.
    total_refused: u64,
}

impl BatchSender {
    pub(super) fn new(buffer: Arc<SinkBuffer>, transport: Box<dyn SinkTransport>, line_options: WriteOptions) -> Self {
        Self { buffer, transport, line_options, failure_log: FailureLog::default(), total_refused: 0 }
    }

    /// Sends batches until the sink ends.
    pub(super) fn run(mut self) {
        self.transport.attach(&self.buffer.sink_name, self.buffer.policy.spool_folder());
        if let Err(reason) = self.transport.start() {
            tracing::error!("sink {}: {reason}", self.buffer.sink_name);
        }
        while let Some(chunks) = self.buffer.wait_for_batch(self.transport.next_empty_batch_time()) {
            let batch = self.join_chunks(&chunks);
            let Some(refused_count) = self.deliver(batch) else { return };
            self.buffer.remove_answered(&chunks, refused_count);
        }
    }

    /// Makes one batch of `chunks`, with the id of the first. The lines of a single chunk aren't copied.
    fn join_chunks(&self, chunks: &[LineChunk]) -> OutgoingBatch {
        let parts: Vec<_> = chunks.iter().map(|chunk| chunk.lines_for(&self.line_options)).collect();
        let lines = match &parts[..] {
            [only] => only.clone(),
            _ => parts.concat().into(),
        };
        let id = chunks.first().map_or(0, |chunk| chunk.id);
        OutgoingBatch { id: format!("{id:032x}"), lines }
    }

    /// Sends `whole_batch` until the peer has accepted or refused each message, and returns the number refused.
    ///
    /// Returns `None` if the sink ends first.
    fn deliver(&mut self, whole_batch: OutgoingBatch) -> Option<u64> {
        // The parts that remain to be sent, with the oldest on top.
        let mut pending = vec![whole_batch];
        let mut refused_count = 0;
        let mut is_data_at_fault = false;
        let mut inconclusive_probes = 0;

        while let Some(batch) = pending.pop() {
            let mut result = self.attempt(&batch);
            if matches!(result, Err(TransportError::Malformed(_))) && !is_data_at_fault {
                match self.probe_for_outage(&mut inconclusive_probes) {
                    Some(outage) => result = Err(outage),
                    None => is_data_at_fault = true,
                }
            }

            match result {
                Ok(refused) => refused_count += self.record_answer(refused),
                Err(TransportError::Malformed(reason) | TransportError::TooLarge(reason)) => match halve(&batch) {
                    Some([older, newer]) => pending.extend([newer, older]),
                    None => refused_count += self.record_answer(RefusedMessages { count: 1, reason }),
                },
                Err(TransportError::Outage { reason, retry_after }) => {
                    if !self.pause_after_outage(&reason, retry_after) {
                        return None;
                    }
                    pending.push(batch);
                    is_data_at_fault = false;
                }
                Err(TransportError::ReaderLeft) => {
                    tracing::info!("sink {}: its reader has left", self.buffer.sink_name);
                    self.buffer.with_state(BufferState::record_reader_left);
                    return None;
                }
            }

            if !pending.is_empty() && self.buffer.with_state(|state| state.stage()) == BufferStage::Closed {
                return None;
            }
        }
        Some(refused_count)
    }

    /// Sends an empty batch, to learn whether the peer's objection was about the data.
    ///
    /// A wrong URL can look like bad data, and splitting would then discard every message. Returns the
    /// outage to assume instead of the objection, or `None` if the data is at fault.
    /// `inconclusive_probes` counts the probes in a row that have met an outage.
    fn probe_for_outage(&mut self, inconclusive_probes: &mut u32) -> Option<TransportError> {
        let result = self.attempt(&OutgoingBatch::default());
        if matches!(result, Err(TransportError::Outage { .. })) {
            *inconclusive_probes += 1;
        } else {
            *inconclusive_probes = 0;
        }

        match result {
            Err(TransportError::Malformed(reason)) if !is_about_emptiness(&reason) => {
                Some(TransportError::outage(reason))
            }
            Err(outage @ TransportError::Outage { .. }) if *inconclusive_probes <= MAX_INCONCLUSIVE_PROBES => {
                Some(outage)
            }
            _ => None,
        }
    }

    /// Sends `batch` once. The buffer knows of the attempt meanwhile, so that it can notice a silent peer.
    fn attempt(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        let start = Instant::now();
        self.buffer.update(|state, _| state.begin_attempt(start));
        let result = self.transport.send(batch);
        self.buffer.with_state(|state| state.end_attempt(start.elapsed()));
        result
    }

    /// Notes that the peer works, and returns the count of `refused`. Refusals are logged at each power of ten.
    fn record_answer(&mut self, refused: RefusedMessages) -> u64 {
        let sink_name = &self.buffer.sink_name;
        let has_outage_ended = self.failure_log.record(None).is_some();
        if has_outage_ended {
            tracing::info!("sink {sink_name}: works again");
            self.buffer.update(|state, _| state.record_recovery());
        }

        let previous_total = self.total_refused;
        self.total_refused += refused.count;
        if ccrt_system::is_worth_logging(previous_total, self.total_refused) {
            tracing::error!("sink {sink_name}: {} messages refused so far; {}", self.total_refused, refused.reason);
        }
        refused.count
    }

    /// Records an outage, and waits until the next attempt is due. Returns false if there is to be none.
    fn pause_after_outage(&mut self, reason: &str, retry_after: Option<Duration>) -> bool {
        let stage = self.buffer.update(|state, _| {
            state.record_outage(reason.to_owned());
            state.stage()
        });

        // Some peers word each refusal anew, so a new reason alone isn't worth a line for long.
        let is_new_reason = self.failure_log.record(Some(reason.to_owned())).is_some();
        let failures = self.failure_log.failures_in_a_row();
        if is_new_reason && (failures <= ALWAYS_LOGGED_FAILURES || failures.is_power_of_two()) {
            tracing::warn!("sink {}: can't deliver, and will keep trying: {reason}", self.buffer.sink_name);
        }

        let backoff = self.buffer.policy.retry.backoff(failures);
        let pause = retry_pause_length(stage, backoff, retry_after, fastrand::f64());
        self.buffer.pause_before_retry(Instant::now() + pause)
    }
}

/// Returns true if `reason` objects to a request for having no lines, as InfluxDB 2.0 and 3 do.
fn is_about_emptiness(reason: &str) -> bool {
    let reason = reason.to_lowercase();
    ["empty", "requires points", "no points", "no data"].iter().any(|words| reason.contains(words))
}

/// Cuts `batch` in two at the end of a line near the middle. Returns `None` if the batch has only one line.
fn halve(batch: &OutgoingBatch) -> Option<[OutgoingBatch; 2]> {
    let middle = batch.lines.len() / 2;
    let without_last_newline = batch.lines.strip_suffix(b"\n")?;
    let (before_middle, after_middle) = without_last_newline.split_at_checked(middle)?;
    let newline = match memchr::memchr(b'\n', after_middle) {
        Some(offset) => middle + offset,
        None => memchr::memrchr(b'\n', before_middle)?,
    };

    let cut = newline + 1;
    Some([
        OutgoingBatch { id: format!("{}-0", batch.id), lines: batch.lines.slice(..cut) },
        OutgoingBatch { id: format!("{}-1", batch.id), lines: batch.lines.slice(cut..) },
    ])
}
