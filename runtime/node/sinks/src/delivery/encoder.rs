//! Writes the messages that are for one sink as the line protocol that the sink queues.
//!
//! A message is addressed if its meta entry `ccrt.notify` lists the sinks that it is for.

use std::sync::Arc;

use ccrt_message::line_protocol::{LineWriter, WriteOptions};
use ccrt_message::{Batch, NOTIFY_META_KEY, Row, SeriesId, SeriesTable};

use super::addressing::{SinkAddressing, SinkNames};

/// Messages in line protocol that are ready for a sink's queue.
#[derive(Default)]
pub struct EncodedLines {
    pub(super) lines: Vec<u8>,
    /// The number of messages in `lines`, which have one line each.
    pub(super) message_count: usize,
    /// The number of further messages that were left out, because line protocol can't carry them.
    pub(super) refused_count: usize,
    /// The number of further messages that were left out, because they aren't for this sink.
    pub(super) skipped_count: usize,
    /// The number of messages, written or not, that are addressed to a name that no sink has.
    pub(super) misaddressed_count: usize,
}

impl EncodedLines {
    /// Removes all messages, and keeps the memory.
    pub(super) fn clear(&mut self) {
        self.lines.clear();
        *self = Self { lines: std::mem::take(&mut self.lines), ..Self::default() };
    }
}

/// Writes messages as the line protocol that one sink queues. It is separate from the sink's handle, so that any thread
/// can do this work. An encoder must always be used with the same [`SeriesTable`].
pub struct SinkEncoder {
    options: WriteOptions,
    /// The writer of the messages without an address. It is `None` for a sink that takes only addressed ones.
    ///
    /// It passes over addressed series where it would cache their text, so the other series pay nothing for the check.
    ordinary_writer: Option<LineWriter>,
    addressed_writer: LineWriter,
    addressing: SinkAddressing,
    /// The messages that have been written and not yet taken.
    pub(super) encoded: EncodedLines,
}

impl SinkEncoder {
    pub(super) fn new(options: WriteOptions, addressing: SinkAddressing, takes_only_addressed: bool) -> Self {
        let mut ordinary_writer = None;
        if !takes_only_addressed {
            ordinary_writer = Some(LineWriter::new(options.clone()).leaving_out_meta_key(NOTIFY_META_KEY));
        }
        let addressed_writer = LineWriter::new(options.clone());
        Self { options, ordinary_writer, addressed_writer, addressing, encoded: EncodedLines::default() }
    }

    /// Returns an encoder for the same sink, which may be used with another table.
    pub(super) fn replica(&self) -> Self {
        Self::new(self.options.clone(), self.addressing.renewed(None), self.ordinary_writer.is_none())
    }

    pub(super) fn set_sink_names(&mut self, names: Arc<SinkNames>) {
        self.addressing = self.addressing.renewed(Some(names));
    }

    /// Appends those messages of `batch` that are for this sink to the encoder's lines.
    pub fn write(&mut self, batch: &Batch, table: &SeriesTable) {
        let Self { ordinary_writer, addressed_writer, addressing, encoded, .. } = self;
        let mut refused_count = 0;
        let mut skipped_count = 0;
        let mut misaddressed_count = 0;
        let mut write_if_addressed_here = |row: Row, lines: &mut Vec<u8>| {
            let decision = addressing.decide(row.series, table);
            misaddressed_count += usize::from(decision.has_unknown_name);
            if decision.names_this_sink {
                refused_count += addressed_writer.write_rows(std::iter::once(row), batch, table, lines);
            } else {
                skipped_count += 1;
            }
        };

        let mut unwritable_count = 0;
        match ordinary_writer {
            Some(writer) => writer.write_or_else(batch, table, &mut encoded.lines, &mut |row, lines| {
                if table.without_host(row.series).meta_value(NOTIFY_META_KEY).is_some() {
                    write_if_addressed_here(row, lines);
                } else {
                    unwritable_count += 1;
                }
            }),
            None => {
                for row in batch.rows() {
                    write_if_addressed_here(row, &mut encoded.lines);
                }
            }
        }

        encoded.message_count += batch.len() - unwritable_count - refused_count - skipped_count;
        encoded.refused_count += unwritable_count + refused_count;
        encoded.skipped_count += skipped_count;
        encoded.misaddressed_count += misaddressed_count;
    }

    /// Replaces the content of `encoded` by the encoder's lines. The encoder goes on in the old memory of `encoded`.
    pub fn move_lines_into(&mut self, encoded: &mut EncodedLines) {
        encoded.clear();
        std::mem::swap(&mut self.encoded, encoded);
    }

    /// Forgets the series that the table has retired (removed), since their ids may be given to other series.
    pub fn retire(&mut self, series: &[SeriesId]) {
        if let Some(writer) = &mut self.ordinary_writer {
            writer.retire(series);
        }
        self.addressed_writer.retire(series);
        self.addressing.retire(series);
    }
}
