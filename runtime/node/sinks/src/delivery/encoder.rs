//! Writes messages as the line protocol that one sink queues.

use ccrt_message::line_protocol::{LineWriter, WriteOptions};
use ccrt_message::{Batch, SeriesId, SeriesTable};

/// Messages in line protocol that are ready for a sink's queue.
#[derive(Default)]
pub struct EncodedLines {
    pub(super) lines: Vec<u8>,
    /// The number of messages in `lines`, which have one line each.
    pub(super) message_count: usize,
    /// The number of further messages that were left out, because line protocol can't carry them.
    pub(super) refused_count: usize,
}

impl EncodedLines {
    /// Removes all messages, and keeps the memory.
    pub(super) fn clear(&mut self) {
        self.lines.clear();
        self.message_count = 0;
        self.refused_count = 0;
    }
}

/// Writes messages as the line protocol that one sink queues. It is separate from the sink's handle, so that any thread
/// can do this work. An encoder must always be used with the same [`SeriesTable`].
pub struct SinkEncoder {
    pub(super) options: WriteOptions,
    writer: LineWriter,
    /// The messages that have been written and not yet taken.
    pub(super) encoded: EncodedLines,
}

impl SinkEncoder {
    pub(super) fn new(options: WriteOptions) -> Self {
        Self { writer: LineWriter::new(options.clone()), options, encoded: EncodedLines::default() }
    }

    /// Appends the messages of `batch` to the encoder's lines.
    pub fn write(&mut self, batch: &Batch, table: &SeriesTable) {
        let refused_count = self.writer.write(batch, table, &mut self.encoded.lines);
        self.encoded.message_count += batch.len() - refused_count;
        self.encoded.refused_count += refused_count;
    }

    /// Replaces the content of `encoded` by the encoder's lines. The encoder goes on in the old memory of `encoded`.
    pub fn move_lines_into(&mut self, encoded: &mut EncodedLines) {
        encoded.clear();
        std::mem::swap(&mut self.encoded, encoded);
    }

    /// Forgets the series that the table has retired (removed), since their ids may be given to other series.
    pub fn retire(&mut self, series: &[SeriesId]) {
        self.writer.retire(series);
    }
}
