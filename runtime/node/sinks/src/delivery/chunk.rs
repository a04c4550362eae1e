//! The unit of queues and spools, and its form on disk.

use bytes::Bytes;
use ccrt_message::line_protocol::{LineReader, LineWriter, MetaAsTags, Precision, ReadOptions, WriteOptions};
use ccrt_message::{Batch, SeriesTable};

/// Marks the tags that stand for meta, in the lines of a sink that needs whole messages.
pub(crate) const META_PREFIX: &str = "__meta.";

const VERSION: u8 = 1;

/// By their numbers on disk.
const PRECISIONS: [Precision; 4] =
    [Precision::Seconds, Precision::Milliseconds, Precision::Microseconds, Precision::Nanoseconds];

/// How a chunk's lines are written. The sink's configuration may change while they are spooled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Form {
    precision: Precision,
    has_meta: bool,
}

impl From<&WriteOptions> for Form {
    fn from(options: &WriteOptions) -> Self {
        Self { precision: options.precision, has_meta: matches!(options.meta, MetaAsTags::Prefixed(_)) }
    }
}

/// Whole lines, one for each message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Chunk {
    /// No other chunk of any node has it.
    pub(super) id: u128,
    pub(super) form: Form,
    pub(super) messages: u64,
    pub(super) lines: Bytes,
}

impl Chunk {
    /// The payload of its record, in two parts.
    pub(super) fn encode(&self) -> std::io::Result<[Vec<u8>; 2]> {
        let precision = PRECISIONS.iter().take_while(|&&unit| unit != self.form.precision).count() as u8;
        let head = [&[VERSION, precision, self.form.has_meta.into()][..], &self.id.to_le_bytes()].concat();
        Ok([head, snap::raw::Encoder::new().compress_vec(&self.lines)?])
    }

    /// Nothing for a record of a later version.
    pub(super) fn decode(record: &ccrt_wal::LogRecord) -> Option<Self> {
        let [VERSION, precision, has_meta @ (0 | 1), ref rest @ ..] = record.payload[..] else { return None };
        let (id, compressed) = rest.split_first_chunk()?;
        Some(Self {
            id: u128::from_le_bytes(*id),
            form: Form { precision: *PRECISIONS.get(usize::from(precision))?, has_meta: has_meta == 1 },
            messages: record.entries.end - record.entries.start,
            lines: snap::raw::Decoder::new().decompress_vec(compressed).ok()?.into(),
        })
    }

    /// Its lines as `options` would have written them.
    pub(super) fn lines_for(&self, options: &WriteOptions) -> Bytes {
        if self.form == options.into() {
            return self.lines.clone();
        }
        let meta_prefix = self.form.has_meta.then(|| META_PREFIX.into());
        let mut table = SeriesTable::default();
        let mut batch = Batch::default();
        let mut lines = Vec::new();
        let mut reader = LineReader::new(ReadOptions { precision: Some(self.form.precision), meta_prefix });
        reader.read_all(&self.lines, 0, &mut table, &mut batch);
        LineWriter::new(options.clone()).write(&batch, &table, &mut lines);
        lines.into()
    }
}
