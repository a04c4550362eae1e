//! Reads and writes messages in the line protocol of a test case's files.

use std::path::Path;

use anyhow::{Context, Result};
use ccrt_message::line_protocol::{BadLine, LineReader, LineWriter, MetaAsTags, Precision, ReadOptions, WriteOptions};
use ccrt_message::{Batch, Message, SeriesTable};

/// The prefix of the tags that stand for a message's meta entries (labels such as its unit, kept apart from its tags)
/// in a case's files.
const META_PREFIX: &str = "meta.";

/// Parses line protocol, and fails at the first bad line. A message without a timestamp gets `default_time`,
/// which is in nanoseconds since 1970.
pub(crate) fn parse_messages(text: &[u8], default_time: i64) -> Result<Vec<Message>, BadLine> {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut reader = LineReader::new(ReadOptions { precision: None, meta_prefix: Some(META_PREFIX.into()) });

    let bad_lines = reader.read_all(text, default_time, &mut table, &mut batch);
    match bad_lines.into_iter().next() {
        Some(bad_line) => Err(bad_line),
        None => Ok(batch.messages(&table).collect()),
    }
}

/// Reads a file with [`parse_messages`].
pub(crate) fn read_messages(path: &Path, default_time: i64) -> Result<Vec<Message>> {
    let text = std::fs::read(path).with_context(|| format!("can't read {}", path.display()))?;
    parse_messages(&text, default_time).with_context(|| path.display().to_string())
}

/// Returns messages as line protocol. Timestamps are in seconds if that loses nothing, and else in nanoseconds.
pub(crate) fn format_messages(messages: &[Message]) -> String {
    let has_whole_seconds = messages.iter().all(|message| message.time % 1_000_000_000 == 0);
    let precision = if has_whole_seconds { Precision::Seconds } else { Precision::Nanoseconds };

    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    for message in messages {
        batch.push_message(message, &mut table);
    }

    let mut text = Vec::new();
    let options = WriteOptions { meta: MetaAsTags::Prefixed(META_PREFIX.into()), precision };
    LineWriter::new(options).write(&batch, &table, &mut text);
    String::from_utf8_lossy(&text).into_owned()
}
