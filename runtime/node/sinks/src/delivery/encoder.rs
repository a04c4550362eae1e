//! Writes batches in the form that one sink queues.

use ccrt_message::line_protocol::{LineWriter, WriteOptions};
use ccrt_message::{Batch, SeriesId, SeriesTable};

/// Messages that are ready for a sink's queue.
#[derive(Default)]
pub struct EncodedLines {
    pub(super) lines: Vec<u8>,
    pub(super) count: usize,
    /// The messages that line protocol can't carry.
    pub(super) refused: usize,
}

/// Gathers batches for a sink, on any thread. It belongs to one [`SeriesTable`].
pub struct SinkEncoder {
    pub(super) options: WriteOptions,
    writer: LineWriter,
    pub(super) encoded: EncodedLines,
}

impl SinkEncoder {
    pub(super) fn new(options: WriteOptions) -> Self {
        Self { writer: LineWriter::new(options.clone()), options, encoded: EncodedLines::default() }
    }

    /// Appends a batch.
    pub fn write(&mut self, batch: &Batch, table: &SeriesTable) {
        let refused = self.writer.write(batch, table, &mut self.encoded.lines);
        self.encoded.count += batch.len() - refused;
        self.encoded.refused += refused;
    }

    /// Puts what it has gathered into `encoded`, and starts anew in the memory of that.
    pub fn swap(&mut self, encoded: &mut EncodedLines) {
        encoded.clear();
        std::mem::swap(&mut self.encoded, encoded);
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, series: &[SeriesId]) {
        self.writer.retire(series);
    }
}

impl EncodedLines {
    pub(super) fn clear(&mut self) {
        self.lines.clear();
        self.count = 0;
        self.refused = 0;
    }
}
