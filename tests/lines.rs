//! Parses line protocol, so that tests can compare messages by their meaning.
//!
//! A message's meta is a second set of keys and values beside its tags, such as its unit.

use ccrt_message::line_protocol::{LineReader, ReadOptions};
use ccrt_message::{Batch, Message, Number, SeriesTable, ValueRef};

/// Returns each message as `NAME,TAG=VALUE... VALUE...`, unescaped and without its time or meta.
pub(crate) fn show(messages: &[Message]) -> Vec<String> {
    let value = |value| match value {
        ValueRef::Number(Number::Float(value)) => format!(" {value:?}"),
        ValueRef::Number(number) => format!(" {}", number.to_i128()),
        ValueRef::Text(text) => format!(" {text:?}"),
    };
    messages
        .iter()
        .map(|message| format!("{}{}", message.series(), message.values().map(value).collect::<String>()))
        .collect()
}

/// Parses lines that have their meta as tags with the prefix `meta.`, and asserts that all are valid.
pub(crate) fn parse(lines: &str) -> Vec<Message> {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut reader = LineReader::new(ReadOptions { precision: None, meta_prefix: Some("meta.".into()) });
    // A line without a timestamp gets the time 0. The call returns the bad lines.
    assert_eq!(reader.read_all(lines.as_bytes(), 0, &mut table, &mut batch), [], "{lines}");
    batch.messages(&table).collect()
}

/// Returns whether two texts hold the same messages in the same order. Floats may differ by a relative 1e-9.
pub(crate) fn same_messages(found: &str, expected: &str) -> bool {
    let found = parse(found);
    let expected = parse(expected);
    found.len() == expected.len() && found.iter().zip(&expected).all(|(a, b)| same_message(a, b))
}

/// Returns whether two messages have the same series, time and values.
fn same_message(a: &Message, b: &Message) -> bool {
    a.series() == b.series() && a.time == b.time && a.values().zip(b.values()).all(|(a, b)| same_value(a, b))
}

/// Returns whether two values are equal, or are floats that differ by at most a relative 1e-9.
fn same_value(a: ValueRef<'_>, b: ValueRef<'_>) -> bool {
    match (a, b) {
        (ValueRef::Number(Number::Float(a)), ValueRef::Number(Number::Float(b))) => (a - b).abs() <= 1e-9 * f64::abs(b),
        (a, b) => a == b,
    }
}

/// Returns each line without its timestamp.
pub(crate) fn without_times(lines: &str) -> Vec<&str> {
    lines.lines().map(|line| line.rsplit_once(' ').unwrap().0).collect()
}
