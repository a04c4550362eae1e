//! From batches to bytes.

use ccrt_message::line_protocol::Writer;
use ccrt_message::{Batch, SeriesId, SeriesTable};

/// A sink's format.
pub(crate) trait Encoder {
    /// Appends the batch, and returns how many messages the format can't carry.
    fn encode(&mut self, batch: &Batch, table: &SeriesTable, out: &mut Vec<u8>) -> usize;

    /// Forgets series that the table has retired.
    fn retire(&mut self, _series: &[SeriesId]) {}
}

impl Encoder for Writer {
    fn encode(&mut self, batch: &Batch, table: &SeriesTable, out: &mut Vec<u8>) -> usize {
        self.write(batch, table, out)
    }

    fn retire(&mut self, series: &[SeriesId]) {
        Self::retire(self, series);
    }
}
