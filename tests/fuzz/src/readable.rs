//! The check that every message must pass, whichever parser has made it.

use ccrt_message::line_protocol::{LineReader, LineWriter, MetaAsTags, Precision, ReadOptions, WriteOptions};
use ccrt_message::{Batch, Message, SeriesTable};

/// The prefix of the tags that carry meta entries through line protocol.
pub(crate) const META_PREFIX: &str = "__fuzz_meta.";

/// Panics unless the messages can be written as line protocol, and read back the same.
pub(crate) fn assert_readable(messages: &[Message]) {
    // The fuzzer learns the prefix, and a tag that has it would rightly come back as meta.
    if messages.iter().any(|message| message.series().tags().any(|(key, _)| key.starts_with(META_PREFIX))) {
        return;
    }

    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut lines = Vec::new();
    for message in messages.iter() {
        batch.push_message(message, &mut table);
    }
    let options = WriteOptions { precision: Precision::Nanoseconds, meta: MetaAsTags::Prefixed(META_PREFIX.into()) };
    // The writer returns the number of messages that it has left out.
    assert_eq!(LineWriter::new(options).write(&batch, &table, &mut lines), 0, "{messages:?}");

    batch.clear();
    let options = ReadOptions { precision: Some(Precision::Nanoseconds), meta_prefix: Some(META_PREFIX.into()) };
    let default_time = 0;
    let bad_lines = LineReader::new(options).read_all(&lines, default_time, &mut table, &mut batch);
    let text = String::from_utf8(lines);
    assert_eq!(bad_lines, [], "{text:?}");
    assert_eq!(batch.messages(&table).collect::<Vec<_>>(), messages, "{text:?}");
}
