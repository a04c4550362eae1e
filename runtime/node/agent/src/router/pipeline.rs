//! Takes a batch from its source through every chain to the sinks.
//!
//! The order is: the receiver's rules, the host name, the router's rules, the aggregators, each sink's rules. A batch
//! that meets a chain with modules leaves the pipeline there, and [`RouterPipeline::take_results`] takes it on later.
//!
//! A chain is what one configuration key `process_messages` sets up: built-in rules, and then modules. A payload is the
//! messages that a receiver has got in one piece. A series is retired when the series table forgets it and frees its
//! id.

use ccrt_api::PartStatus;
use ccrt_config::ConfigError;
use ccrt_message::line_protocol::Precision;
use ccrt_message::{Batch, Message, SeriesId, SeriesTable};
use ccrt_pipeline::LineProtocolFilter;
use ccrt_receivers::{Payload, Receipt};
use ccrt_sinks::{SinkEncoder, SinkHandle};

use super::flow::{BatchContext, FlowMarker, UpstreamChain};
use super::receipts::PayloadNumber;
use super::receiver_state::ReceiverState;
use super::sink_stage::{SinkOutput, SinkStage};
use crate::aggregates::{IntervalAggregates, MessageOrigin};
use crate::hostname::HostnameTagger;
use crate::isolation::StageOutput;

/// A payload of parsed messages is split into batches of this many.
const MESSAGES_PER_BATCH: usize = 1024;

/// The largest number of unparsable lines that the answer to a sender describes. Further ones are only counted.
const MAX_NAMED_BAD_LINES: usize = 10;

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
    batch_context: BatchContext,
    /// A copy of the batch for a sink with rules, which must not change what the other sinks get.
    sink_batch: Batch,
    pub(super) receivers: Vec<ReceiverState>,
    pub(super) hostname: HostnameTagger,
    /// The router's own chain, which all messages pass.
    pub(super) chain: UpstreamChain,
    pub(super) aggregates: IntervalAggregates,
    pub(super) sinks: Vec<SinkStage<O>>,
    /// The sinks that a reload has removed, until their modules have finished the messages that wait for them.
    pub(super) removed_sinks: Vec<SinkStage<O>>,
    /// The payloads that have reached the sinks after waiting for modules, and whose senders can be answered.
    pub(super) finished_payloads: Vec<PayloadNumber>,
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
        self.chain.take_counts(&mut replica.chain);
        for (own, other) in self.sinks.iter_mut().zip(&mut replica.sinks) {
            own.chain.take_counts(&mut other.chain);
        }
    }

    /// Adds the statistics of a replica's guests to those of this pipeline's guests, before the replica ends.
    pub(super) fn add_guest_statistics(&mut self, replica: &mut RouterPipeline<SinkEncoder>) {
        for (own, other) in self.upstream_chains().zip(replica.upstream_chains()) {
            own.add_guest_statistics(other);
        }
        for (own, other) in self.sinks.iter_mut().zip(&replica.sinks) {
            own.chain.add_guest_statistics(&other.chain);
        }
    }

    /// Returns true if a message or a marker waits for the modules of a chain.
    pub(super) fn has_backlog(&self) -> bool {
        !self.receivers.iter().all(ReceiverState::is_idle)
            || !self.chain.is_idle()
            || !self.sinks.iter().all(|sink| sink.chain.is_idle())
            || !self.removed_sinks.is_empty()
    }

    /// Takes each result that a chain's threads have ready through the stages after that chain.
    pub(super) fn take_results(&mut self) {
        if !self.has_backlog() {
            return;
        }
        self.forward();
        for index in 0..self.receivers.len() {
            while let Some(output) = self.receivers[index].next_output(&mut self.batch, &mut self.table) {
                match output {
                    StageOutput::Batch(context) => self.route_received_batch(&context),
                    StageOutput::Marker(marker) => self.route_marker(marker),
                }
            }
        }
        while let Some(output) = self.chain.next_output(&mut self.batch, &mut self.table) {
            match output {
                StageOutput::Batch(context) => {
                    self.distribute(&context);
                    self.end_batch();
                }
                StageOutput::Marker(marker) => self.apply_marker(marker),
            }
        }
        for index in 0..self.sinks.len() {
            while self.sinks[index].take_next_result(&mut self.batch, &mut self.table) {
                self.end_batch();
            }
        }
        for index in 0..self.removed_sinks.len() {
            while self.removed_sinks[index].take_next_result(&mut self.batch, &mut self.table) {
                self.end_batch();
            }
        }
    }

    /// Returns true if messages of this receiver may still be on their way to the sinks' stages.
    pub(super) fn holds_messages_of(&self, receiver: usize) -> bool {
        !self.receivers[receiver].is_idle() || !self.chain.is_idle()
    }

    /// Puts `number` into `finished_payloads` once the receiver's messages so far have reached the sinks' stages.
    pub(super) fn mark_payload_end(&mut self, receiver: usize, number: PayloadNumber) {
        if let Some(marker) = self.receivers[receiver].pass_marker(FlowMarker::PayloadEnd(number)) {
            self.route_marker(marker);
        }
    }

    /// Applies `marker` once the batches so far have passed the router's chain.
    pub(super) fn route_marker(&mut self, marker: FlowMarker) {
        if let Some(marker) = self.chain.pass_marker(marker) {
            self.apply_marker(marker);
        }
    }

    fn apply_marker(&mut self, marker: FlowMarker) {
        match marker {
            FlowMarker::PayloadEnd(number) => self.finished_payloads.push(number),
            FlowMarker::IntervalEnd(interval) => self.aggregates.end_interval(interval),
            FlowMarker::WindowsDue(now) => self.aggregates.close_windows(now, &mut self.table),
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
            batch_context: BatchContext::local(MessageOrigin::Collected, 0),
            sink_batch: Batch::default(),
            receivers: Vec::new(),
            hostname: HostnameTagger::default(),
            chain: UpstreamChain::new("router".into()),
            aggregates: IntervalAggregates::default(),
            sinks: Vec::new(),
            removed_sinks: Vec::new(),
            finished_payloads: Vec::new(),
            interval_timestamp: false,
            has_warned_of_full_table: false,
            routed: RoutedCounts::default(),
        }
    }

    pub(super) fn receiver_index(&self, name: &str) -> Option<usize> {
        self.receivers.iter().position(|receiver| *receiver.name == *name)
    }

    /// Returns the chains of the receivers, and then that of the router.
    pub(super) fn upstream_chains(&mut self) -> impl Iterator<Item = &mut UpstreamChain> {
        self.receivers.iter_mut().flat_map(ReceiverState::chains_mut).chain([&mut self.chain])
    }

    /// Returns the status of the processors in all chains, in the order in which messages pass them.
    pub(super) fn processor_statuses(&mut self) -> Vec<PartStatus> {
        let mut parts: Vec<_> = self.upstream_chains().flat_map(|chain| chain.guest_statuses()).collect();
        parts.extend(self.sinks.iter().flat_map(|sink| sink.chain.guest_statuses()));
        parts
    }

    /// Adds messages to the batch that [`forward`](Self::forward) sends on, and returns the batch's length.
    pub(super) fn add_to_batch(&mut self, origin: MessageOrigin, messages: &[Message], interval_time: i64) -> usize {
        if origin != self.batch_context.origin {
            self.forward();
        }
        self.batch_context = BatchContext::local(origin, interval_time);
        for message in messages {
            let mut row = self.batch.row_for(message, &mut self.table);
            if self.interval_timestamp {
                row.time = interval_time;
            }
            self.batch.push(row);
        }
        self.batch.len()
    }

    /// Takes a payload of the receiver with the index `receiver` to the sinks, or up to the first chain with modules.
    pub(super) fn process_payload(&mut self, receiver: usize, payload: &Payload, context: &BatchContext) -> Receipt {
        match payload {
            Payload::Lines(text, precision) => self.process_lines(receiver, text, *precision, context),
            Payload::Messages(messages) => {
                for piece in messages.chunks(MESSAGES_PER_BATCH) {
                    for message in piece {
                        self.batch.push_message(message, &mut self.table);
                    }
                    self.process_received_batch(receiver, context);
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
        context: &BatchContext,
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
            self.process_received_batch(receiver, context);
        }
        receipt
    }

    /// Takes the batch through a receiver's chains and on from there, unless those have modules.
    fn process_received_batch(&mut self, receiver: usize, context: &BatchContext) {
        if self.receivers[receiver].process(&mut self.batch, &mut self.table, context) {
            self.route_received_batch(context);
        } else {
            self.end_batch();
        }
    }

    /// Routes the batch, which has passed its receiver's chains.
    fn route_received_batch(&mut self, context: &BatchContext) {
        if self.interval_timestamp {
            self.batch.set_times(context.interval_time);
        }
        self.route(context);
    }

    /// Routes the messages that [`add_to_batch`](Self::add_to_batch) has gathered.
    pub(super) fn forward(&mut self) {
        if !self.batch.is_empty() {
            self.route(&self.batch_context.clone());
        }
    }

    /// Takes the batch through the router's chain and on from there, unless that has modules.
    fn route(&mut self, context: &BatchContext) {
        let routed = match context.origin {
            MessageOrigin::Collected => &mut self.routed.collected,
            MessageOrigin::Received => &mut self.routed.received,
            MessageOrigin::Aggregated | MessageOrigin::AggregatedOverHosts => &mut self.routed.aggregated,
        };
        *routed += self.batch.len() as u64;

        if !self.batch.is_empty() {
            if context.origin != MessageOrigin::AggregatedOverHosts {
                self.hostname.apply(&mut self.batch, &mut self.table);
            }
            // A sender waits instead, and what it has been promised is never lost.
            if context.origin != MessageOrigin::Received && self.chain.is_full() {
                self.chain.lose(self.batch.len());
            } else if self.chain.process(&mut self.batch, &mut self.table, context) {
                self.distribute(context);
            }
        }
        // Dropped messages have added series too, so the table may need trimming even after an empty batch.
        self.end_batch();
    }

    /// Hands the batch, which has passed the router's chain, to the aggregators and to every sink.
    fn distribute(&mut self, context: &BatchContext) {
        let Self { table, batch, sink_batch, .. } = self;
        self.aggregates.observe(context.origin, batch, self.chain.dropped(), table);
        if batch.is_empty() {
            return;
        }
        for sink in &mut self.sinks {
            let may_exceed_capacity = context.has_room_in(&sink.name);
            sink.send(batch, sink_batch, table, may_exceed_capacity);
        }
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
        for chain in self.upstream_chains() {
            chain.retire_idle();
        }
        for sink in &self.sinks {
            sink.chain.retire_idle();
        }
        self.aggregates.retire_idle();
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
            sink.retire(series);
        }
        for removed in &mut self.removed_sinks {
            removed.retire(series);
        }
    }
}
