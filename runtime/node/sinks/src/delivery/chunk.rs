//! Defines the chunk and its form on disk. A chunk is a run of whole lines, and is the unit in which a sink's messages
//! wait in its queue (in memory) and in its spool (on disk).
//!
//! The form on disk is a released format; see "Files" in docs/delivery.md.

use std::io;

use bytes::Bytes;
use ccrt_message::line_protocol::{LineReader, LineWriter, MetaAsTags, Precision, ReadOptions, WriteOptions};
use ccrt_message::{Batch, SeriesTable};
use ccrt_wal::LogRecord;

use crate::transport::META_PREFIX;

/// The first byte of a record's payload.
const FORMAT_VERSION: u8 = 1;

/// The precisions, each at the index that stands for it on disk.
const PRECISIONS: [Precision; 4] =
    [Precision::Seconds, Precision::Milliseconds, Precision::Microseconds, Precision::Nanoseconds];

/// The way in which a chunk's lines are written.
///
/// Each chunk records its format, because the sink's configuration may change while the chunk is spooled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ChunkFormat {
    precision: Precision,
    /// True if the tags that start with [`META_PREFIX`] stand for meta entries.
    has_meta: bool,
}

impl From<&WriteOptions> for ChunkFormat {
    fn from(options: &WriteOptions) -> Self {
        Self { precision: options.precision, has_meta: matches!(options.meta, MetaAsTags::Prefixed(_)) }
    }
}

/// Consecutive messages in line protocol, with one whole line for each. This is the unit in which a sink queues its
/// messages, moves them to disk and removes them after delivery. Clones share the lines.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct LineChunk {
    /// An id that no other chunk of any node has.
    pub(super) id: u128,
    pub(super) format: ChunkFormat,
    pub(super) message_count: u64,
    pub(super) lines: Bytes,
}

/// The payload of a chunk's record in the spool. It has two parts, so that the lines needn't be copied.
pub(super) struct EncodedChunk {
    /// The version, the chunk's format and its id.
    pub(super) header: Vec<u8>,
    /// The lines as one block of Snappy.
    pub(super) compressed_lines: Vec<u8>,
}

impl LineChunk {
    /// Returns the payload of the chunk's record in the spool.
    pub(super) fn encode(&self) -> io::Result<EncodedChunk> {
        let precision_index = PRECISIONS.iter().take_while(|&&precision| precision != self.format.precision).count();
        let version_and_format = [FORMAT_VERSION, precision_index as u8, u8::from(self.format.has_meta)];
        Ok(EncodedChunk {
            header: [&version_and_format[..], &self.id.to_le_bytes()].concat(),
            compressed_lines: snap::raw::Encoder::new().compress_vec(&self.lines)?,
        })
    }

    /// Reads a chunk from a record of the spool. Returns `None` for a record in a later release's format.
    pub(super) fn decode(record: &LogRecord) -> Option<Self> {
        let [FORMAT_VERSION, precision_index, has_meta @ (0 | 1), ref rest @ ..] = record.payload[..] else {
            return None;
        };
        let precision = *PRECISIONS.get(usize::from(precision_index))?;
        let (id, compressed_lines) = rest.split_first_chunk()?;
        let lines = snap::raw::Decoder::new().decompress_vec(compressed_lines).ok()?;

        Some(Self {
            id: u128::from_le_bytes(*id),
            format: ChunkFormat { precision, has_meta: has_meta == 1 },
            message_count: record.entries.end - record.entries.start,
            lines: lines.into(),
        })
    }

    /// Returns the chunk's lines, converted if `options` ask for another format than the chunk has.
    pub(super) fn lines_for(&self, options: &WriteOptions) -> Bytes {
        if self.format == ChunkFormat::from(options) {
            return self.lines.clone();
        }

        let meta_prefix = if self.format.has_meta { Some(META_PREFIX.into()) } else { None };
        let mut reader = LineReader::new(ReadOptions { precision: Some(self.format.precision), meta_prefix });
        let mut table = SeriesTable::default();
        let mut messages = Batch::default();
        // Every line of a chunk has a timestamp, so the default is never used.
        let default_time = 0;
        reader.read_all(&self.lines, default_time, &mut table, &mut messages);

        let mut lines = Vec::new();
        LineWriter::new(options.clone()).write(&messages, &table, &mut lines);
        lines.into()
    }
}
