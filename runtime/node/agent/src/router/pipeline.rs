//! Takes a batch from its source through every chain to the sinks.
//!
//! The order is: the receiver's rules, the host name, the router's rules, the aggregators, each sink's rules.
//!
//! A chain is what one configuration key `process_messages` sets up: built-in rules, and then modules. A payload is the
//! messages that a receiver has got in one piece. A series is retired when the series table forgets it and frees its
//! id.

use ccrt_api::PartStatus;
use ccrt_config::ConfigError;
use ccrt_message::line_protocol::Precision;
use ccrt_message::{Batch, Message, SeriesId, SeriesTable};
use ccrt_pipeline::{LineProtocolFilter, ProcessorChain};
use ccrt_receivers::{Payload, Receipt};
use ccrt_sinks::{SinkEncoder, SinkHandle};

use super::receiver_state::ReceiverState;
use crate::aggregates::{IntervalAggregates, MessageOrigin};
use crate::hostname::HostnameTagger;

/// A payload of parsed messages is split into batches of this many.
const MESSAGES_PER_BATCH: usize = 1024;

/// The largest number of unparsable lines that the answer to a sender describes. Further ones are only counted.
const MAX_NAMED_BAD_LINES: usize = 10;

/// The destination to which a pipeline hands one sink's messages. On the router's thread it is the sink's queue. On a
/// worker's thread it is an encoder, whose lines the router queues later.
pub(super) trait SinkOutput {
    fn send(&mut self, batch: &Batch, table: &SeriesTable);

    /// Forgets series that the table has retired.
    fn retire(&mut self, series: &[SeriesId]);
}

impl SinkOutput for SinkHandle {
    fn send(&mut self, batch: &Batch, table: &SeriesTable) {
        SinkHandle::send(self, batch, table);
    }

    fn retire(&mut self, series: &[SeriesId]) {
        SinkHandle::retire(self, series);
    }
}

impl SinkOutput for SinkEncoder {
    fn send(&mut self, batch: &Batch, table: &SeriesTable) {
        SinkEncoder::write(self, batch, table);
    }

    fn retire(&mut self, series: &[SeriesId]) {
        SinkEncoder::retire(self, series);
    }
}

/// The last stage of a pipeline for one sink: the sink's chain, and the output that gets the result.
pub(super) struct SinkStage<O> {
    pub(super) name: String,
    pub(super) chain: ProcessorChain,
    pub(super) output: O,
}

/// The number of messages that have reached the router's rules, by their origin, for the agent's status.
#[derive(Default)]
pub(super) struct RoutedCounts {
    pub(super) collected: u64,
    pub(super) received: u64,
    pub(super) aggregated: u64,
}

/// The stages that messages pass on their way to the sinks, with the series table whose ids they all use.
///
/// The router has one pipeline, and each worker thread has its own copy, a replica. So no stage needs a lock.
pub(super) struct RouterPipeline<O> {
    /// The configured limit on the number of series in the table. `None` means the table's default.
    max_series: Option<usize>,
    pub(super) table: SeriesTable,
    /// The messages that wait for [`forward`](Self::forward).
    batch: Batch,
    batch_origin: MessageOrigin,
    /// A copy of the batch for a sink with rules, which must not change what the other sinks get.
    sink_batch: Batch,
    pub(super) receivers: Vec<ReceiverState>,
    pub(super) hostname: HostnameTagger,
    /// The router's own chain, which all messages pass.
    pub(super) chain: ProcessorChain,
    pub(super) aggregates: IntervalAggregates,
    pub(super) sinks: Vec<SinkStage<O>>,
    /// True if every message gets the time at which its interval began.
    pub(super) interval_timestamp: bool,
    has_warned_of_full_table: bool,
    pub(super) routed: RoutedCounts,
}

impl RouterPipeline<SinkHandle> {
    /// Returns true if a stage between this receiver and the sinks can't be replicated to worker threads.
    pub(super) fn must_see_all_messages_of(&self, receiver: usize) -> bool {
        self.receivers[receiver].must_see_all_messages()
            || self.chain.must_see_all_messages()
            || self.aggregates.includes_received()
            || self.sinks.iter().any(|sink| sink.chain.must_see_all_messages())
    }

    /// Makes a pipeline for a worker. It has the same built-in rules, and encodes the sinks' lines without queueing
    /// them.
    pub(super) fn replica(&self) -> Result<RouterPipeline<SinkEncoder>, ConfigError> {
        let mut replica = RouterPipeline::new(self.max_series);
        for receiver in &self.receivers {
            replica.receivers.push(receiver.replica()?);
        }
        replica.hostname = self.hostname.replica();
        replica.chain = self.chain.replica()?;
        for SinkStage { name, chain, output } in &self.sinks {
            replica.sinks.push(SinkStage { name: name.clone(), chain: chain.replica()?, output: output.encoder() });
        }
        replica.interval_timestamp = self.interval_timestamp;
        Ok(replica)
    }

    /// Moves a replica's counts of messages to this pipeline.
    pub(super) fn take_counts(&mut self, replica: &mut RouterPipeline<SinkEncoder>) {
        self.routed.received += std::mem::take(&mut replica.routed.received);
        for (own, other) in self.receivers.iter_mut().zip(&mut replica.receivers) {
            own.take_counts(other);
        }
        for ((_, own), (_, other)) in self.chains().into_iter().zip(replica.chains()) {
            own.take_counts(other);
        }
    }
}

impl<O: SinkOutput> RouterPipeline<O> {
    /// Makes a pipeline without any stage.
    pub(super) fn new(max_series: Option<usize>) -> Self {
        Self {
            max_series,
            table: max_series.map_or_else(SeriesTable::default, SeriesTable::new),
            batch: Batch::default(),
            batch_origin: MessageOrigin::Collected,
            sink_batch: Batch::default(),
            receivers: Vec::new(),
            hostname: HostnameTagger::default(),
            chain: ProcessorChain::default(),
            aggregates: IntervalAggregates::default(),
            sinks: Vec::new(),
            interval_timestamp: false,
            has_warned_of_full_table: false,
            routed: RoutedCounts::default(),
        }
    }

    pub(super) fn receiver_index(&self, name: &str) -> Option<usize> {
        self.receivers.iter().position(|receiver| *receiver.name == *name)
    }

    /// Returns each chain with the name of its place, in the order in which messages pass them.
    pub(super) fn chains(&mut self) -> Vec<(String, &mut ProcessorChain)> {
        let mut chains: Vec<_> = self.receivers.iter_mut().flat_map(ReceiverState::chains).collect();
        chains.push(("router".into(), &mut self.chain));
        for sink in &mut self.sinks {
            chains.push((format!("sink.{}", sink.name), &mut sink.chain));
        }
        chains
    }

    /// Returns the status of the processors in all chains.
    pub(super) fn processor_statuses(&mut self) -> Vec<PartStatus> {
        self.chains().into_iter().flat_map(|(place, chain)| chain.status(&place)).collect()
    }

    /// Adds messages to the batch that [`forward`](Self::forward) sends on, and returns the batch's length.
    pub(super) fn add_to_batch(&mut self, origin: MessageOrigin, messages: &[Message], interval_time: i64) -> usize {
        if origin != self.batch_origin {
            self.forward();
            self.batch_origin = origin;
        }
        for message in messages {
            let mut row = self.batch.row_for(message, &mut self.table);
            if self.interval_timestamp {
                row.time = interval_time;
            }
            self.batch.push(row);
        }
        self.batch.len()
    }

    /// Takes a payload of the receiver with the index `receiver` all the way to the sinks.
    pub(super) fn process_payload(&mut self, receiver: usize, payload: &Payload, interval_time: i64) -> Receipt {
        match payload {
            Payload::Lines(text, precision) => self.process_lines(receiver, text, *precision, interval_time),
            Payload::Messages(messages) => {
                for piece in messages.chunks(MESSAGES_PER_BATCH) {
                    for message in piece {
                        self.batch.push_message(message, &mut self.table);
                    }
                    self.process_received_batch(receiver, interval_time);
                }
                Receipt::default()
            }
        }
    }

    /// Parses and routes line protocol piece by piece, so that each batch stays in the CPU's cache.
    fn process_lines(
        &mut self,
        receiver: usize,
        text: &[u8],
        precision: Option<Precision>,
        interval_time: i64,
    ) -> Receipt {
        let now = ccrt_system::now();
        let mut receipt = Receipt::default();
        self.receivers[receiver].reader.set_precision(precision);
        let mut pieces = text.chunks(LineProtocolFilter::PIECE_BYTES).peekable();
        while let Some(piece) = pieces.next() {
            let reader = &mut self.receivers[receiver].reader;
            let bad_lines = if pieces.peek().is_some() {
                reader.feed(piece, now, &mut self.table, &mut self.batch)
            } else {
                reader.read_all(piece, now, &mut self.table, &mut self.batch)
            };
            receipt.refused += bad_lines.len() as u64;
            receipt.bad_lines.extend(bad_lines.into_iter().take(MAX_NAMED_BAD_LINES - receipt.bad_lines.len()));
            self.process_received_batch(receiver, interval_time);
        }
        receipt
    }

    /// Takes the batch through a receiver's rules, and then forwards it.
    fn process_received_batch(&mut self, receiver: usize, interval_time: i64) {
        self.receivers[receiver].process(&mut self.batch, &mut self.table);
        if self.interval_timestamp {
            self.batch.set_times(interval_time);
        }
        self.batch_origin = MessageOrigin::Received;
        if self.batch.is_empty() {
            // The dropped messages have added series too, so the table may need trimming.
            self.end_batch();
        } else {
            self.forward();
        }
    }

    /// Takes the batch through the router's rules and the aggregators to every sink.
    pub(super) fn forward(&mut self) {
        let Self { table, batch, sink_batch, .. } = self;
        if batch.is_empty() {
            return;
        }
        let routed = match self.batch_origin {
            MessageOrigin::Collected => &mut self.routed.collected,
            MessageOrigin::Received => &mut self.routed.received,
            MessageOrigin::Aggregated => &mut self.routed.aggregated,
        };
        *routed += batch.len() as u64;

        self.hostname.apply(batch, table);
        let dropped = self.chain.process(batch, table);
        self.aggregates.observe(self.batch_origin, batch, dropped, table);
        for sink in &mut self.sinks {
            if sink.chain.is_empty() {
                sink.output.send(batch, table);
            } else {
                sink_batch.copy_from(batch);
                sink.chain.process(sink_batch, table);
                sink.output.send(sink_batch, table);
            }
        }
        self.end_batch();
    }

    /// Empties the batch and trims the table. Series may be retired only now, when no batch refers to them.
    fn end_batch(&mut self) {
        self.batch.clear();
        let retired = self.table.trim();
        if !retired.is_empty() && !self.has_warned_of_full_table {
            self.has_warned_of_full_table = true;
            tracing::warn!("there are more series than \"max_series\", which costs time but no message");
        }
        self.retire(&retired);
    }

    /// Forgets the series that have had no message since the previous call.
    pub(super) fn retire_idle(&mut self) {
        self.forward();
        let retired = self.table.retire_idle();
        self.retire(&retired);
    }

    /// Tells every stage which ids the table has retired, because the table will give them to other series.
    fn retire(&mut self, series: &[SeriesId]) {
        if series.is_empty() {
            return;
        }
        for receiver in &mut self.receivers {
            receiver.retire(series);
        }
        self.hostname.retire(series);
        self.aggregates.retire(series);
        self.chain.retire(series);
        for sink in &mut self.sinks {
            sink.chain.retire(series);
            sink.output.retire(series);
        }
    }
}
