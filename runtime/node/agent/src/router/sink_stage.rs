//! The last stage of a pipeline for one sink: the sink's chain, and the output that gets the result.
//!
//! A chain is what one configuration key `process_messages` sets up. Its backlog is the messages that wait for its
//! modules. A series is retired when the series table forgets it and frees its id.

use ccrt_message::{Batch, SeriesId, SeriesTable};
use ccrt_sinks::{SinkEncoder, SinkHandle};
use tokio::sync::oneshot;

use super::receipts::{Durability, deferred_durability};
use crate::isolation::{ChainStage, StageOutput};

/// The destination to which a pipeline hands one sink's messages. On the router's thread it is the sink's queue. On a
/// worker's thread it is an encoder, whose lines the router queues later.
pub(super) trait SinkOutput {
    /// Takes `batch`. With `may_exceed_capacity`, a full queue takes it too.
    fn send(&mut self, batch: &Batch, table: &SeriesTable, may_exceed_capacity: bool);

    /// Forgets series that the table has retired.
    fn retire(&mut self, series: &[SeriesId]);
}

impl SinkOutput for SinkHandle {
    fn send(&mut self, batch: &Batch, table: &SeriesTable, may_exceed_capacity: bool) {
        SinkHandle::send(self, batch, table, may_exceed_capacity);
    }

    fn retire(&mut self, series: &[SeriesId]) {
        SinkHandle::retire(self, series);
    }
}

impl SinkOutput for SinkEncoder {
    fn send(&mut self, batch: &Batch, table: &SeriesTable, _: bool) {
        SinkEncoder::write(self, batch, table);
    }

    fn retire(&mut self, series: &[SeriesId]) {
        SinkEncoder::retire(self, series);
    }
}

/// A sink's chain. A batch's context is true if it may exceed the queue's capacity. A marker is a durable sender's
/// request to learn when the messages before the marker are safe.
pub(super) type SinkChain = ChainStage<bool, oneshot::Sender<Durability>>;

/// One sink in a pipeline.
pub(super) struct SinkStage<O> {
    pub(super) name: String,
    pub(super) chain: SinkChain,
    pub(super) output: O,
}

impl<O: SinkOutput> SinkStage<O> {
    /// Takes `batch` through the chain to the output, and leaves it unchanged for the other sinks. `scratch` is memory
    /// for a copy. With `may_exceed_capacity`, a full backlog and a full queue take the batch too.
    pub(super) fn send(
        &mut self,
        batch: &mut Batch,
        scratch: &mut Batch,
        table: &mut SeriesTable,
        may_exceed_capacity: bool,
    ) {
        if self.chain.is_empty() {
            self.output.send(batch, table, may_exceed_capacity);
        } else if !self.chain.has_threads() {
            scratch.copy_from(batch);
            self.chain.process(scratch, table, &may_exceed_capacity);
            self.output.send(scratch, table, may_exceed_capacity);
        } else if self.chain.is_full() && !may_exceed_capacity {
            self.chain.lose(batch.len());
        } else {
            self.chain.process(batch, table, &may_exceed_capacity);
        }
    }

    /// Forgets series that the table has retired.
    pub(super) fn retire(&mut self, series: &[SeriesId]) {
        self.chain.retire(series);
        self.output.retire(series);
    }
}

impl SinkStage<SinkHandle> {
    /// Queues the next result of the chain's modules, by way of the empty `batch`. Returns false if none is ready.
    pub(super) fn take_next_result(&mut self, batch: &mut Batch, table: &mut SeriesTable) -> bool {
        match self.chain.next_output(batch, table) {
            Some(StageOutput::Batch(may_exceed_capacity)) => self.output.send(batch, table, may_exceed_capacity),
            Some(StageOutput::Marker(waiting)) => drop(waiting.send(Box::pin(self.output.deliver_or_sync()))),
            None => return false,
        }
        true
    }

    /// Makes the sink deliver or sync the messages that it has been sent so far, including those in its backlog.
    pub(super) fn deliver_or_sync(&mut self) -> Durability {
        if self.chain.is_idle() {
            return Box::pin(self.output.deliver_or_sync());
        }
        let (waiting, durability) = deferred_durability();
        self.chain.pass_marker(waiting);
        durability
    }
}
