//! From line protocol, through processors, to line protocol.

use ccrt_message::line_protocol::{BadLine, LineReader, LineWriter, ReadOptions, WriteOptions};
use ccrt_message::{Batch, SeriesTable};

use crate::ProcessorChain;

/// Filters a stream that comes in pieces. It does no I/O.
pub struct LineProtocolFilter {
    reader: LineReader,
    chain: ProcessorChain,
    writer: LineWriter,
    table: SeriesTable,
    batch: Batch,
    unwritable: u64,
}

impl LineProtocolFilter {
    /// A size at which a piece, its batch and its output stay in the processor's cache.
    pub const PIECE_BYTES: usize = 96 << 10;

    /// A filter that knows at most `max_series` at a time, or as many as a table does by default.
    pub fn new(read: ReadOptions, chain: ProcessorChain, write: WriteOptions, max_series: Option<usize>) -> Self {
        let reader = LineReader::new(read);
        let writer = LineWriter::new(write);
        let table = max_series.map_or_else(SeriesTable::default, SeriesTable::new);
        Self { reader, chain, writer, table, batch: Batch::default(), unwritable: 0 }
    }

    /// Takes the next piece, which is empty at the end, and appends its results to `output`.
    pub fn feed(&mut self, piece: &[u8], output: &mut Vec<u8>) -> Vec<BadLine> {
        let Self { reader, chain, writer, table, batch, unwritable } = self;
        let read = if piece.is_empty() { LineReader::read_all } else { LineReader::feed };
        let refused = read(reader, piece, ccrt_system::now(), table, batch);
        chain.process(batch, table);
        *unwritable += writer.write(batch, table, output) as u64;
        batch.clear();
        let retired = table.trim();
        reader.retire(&retired);
        chain.retire(&retired);
        writer.retire(&retired);
        refused
    }

    /// The processors.
    pub fn chain(&self) -> &ProcessorChain {
        &self.chain
    }

    /// How many results were left out because their lines would be beyond the limits.
    pub fn unwritable(&self) -> u64 {
        self.unwritable
    }
}
