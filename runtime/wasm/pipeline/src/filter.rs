//! Reads line protocol, runs a chain on it, and writes line protocol, for `runtime process`.
//!
//! A *chain* runs one configuration key `process_messages`: the built-in rules, and then the WebAssembly modules that
//! it names.

use std::time::Instant;

use ccrt_message::line_protocol::{BadLine, LineReader, LineWriter, ReadOptions, WriteOptions};
use ccrt_message::{Batch, SeriesTable};
use ccrt_sandbox::TimerCall;

use crate::chain::ProcessorChain;

/// A filter that runs a chain on a stream of line protocol, which comes in pieces. It does no I/O itself.
pub struct LineProtocolFilter {
    reader: LineReader,
    chain: ProcessorChain,
    writer: LineWriter,
    table: SeriesTable,
    batch: Batch,
    /// The number of results that were left out because their lines would exceed line protocol's limits.
    unwritable: u64,
}

impl LineProtocolFilter {
    /// The size of input at which a piece, its batch and its output stay in the CPU's cache.
    pub const PIECE_BYTES: usize = 96 << 10;

    /// Makes a filter that remembers at most `max_series`. With `None`, the series table's default applies.
    pub fn new(read: ReadOptions, chain: ProcessorChain, write: WriteOptions, max_series: Option<usize>) -> Self {
        Self {
            reader: LineReader::new(read),
            chain,
            writer: LineWriter::new(write),
            table: max_series.map_or_else(SeriesTable::default, SeriesTable::new),
            batch: Batch::default(),
            unwritable: 0,
        }
    }

    /// Processes the next piece, appends its results to `output`, and returns the lines that were refused.
    ///
    /// An empty piece ends the stream, and so completes a last line without a line end and flushes the guests.
    pub fn feed(&mut self, piece: &[u8], output: &mut Vec<u8>) -> Vec<BadLine> {
        let now = ccrt_system::now();
        let bad_lines = if piece.is_empty() {
            self.reader.read_all(piece, now, &mut self.table, &mut self.batch)
        } else {
            self.reader.feed(piece, now, &mut self.table, &mut self.batch)
        };
        self.chain.process(&mut self.batch, &mut self.table);
        self.write_batch(output);
        if piece.is_empty() {
            self.chain.call_timers(TimerCall::Flush, &mut self.batch, &mut self.table);
            self.write_batch(output);
        }
        bad_lines
    }

    /// Returns when a guest wants its next tick, or `None` if none does.
    pub fn next_tick(&self) -> Option<Instant> {
        self.chain.next_tick()
    }

    /// Appends the results of the ticks that are due to `output`.
    pub fn tick(&mut self, output: &mut Vec<u8>) {
        self.chain.call_timers(TimerCall::Tick, &mut self.batch, &mut self.table);
        self.write_batch(output);
    }

    /// Moves the batch to `output`, and trims the table.
    fn write_batch(&mut self, output: &mut Vec<u8>) {
        self.unwritable += self.writer.write(&self.batch, &self.table, output) as u64;
        self.batch.clear();

        let retired = self.table.trim();
        self.reader.retire(&retired);
        self.chain.retire(&retired);
        self.writer.retire(&retired);
    }

    /// Returns the chain that the filter runs.
    pub fn chain(&self) -> &ProcessorChain {
        &self.chain
    }

    /// Returns the number of results that were left out because their lines would exceed line protocol's limits.
    pub fn unwritable(&self) -> u64 {
        self.unwritable
    }
}
