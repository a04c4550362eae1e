//! Compares and shows line protocol by its meaning.

use ccrt_message::line_protocol::{LineReader, ReadOptions};
use ccrt_message::{Batch, Message, Number, SeriesTable, ValueRef};

/// Each message as `NAME,TAG=VALUE... VALUE...`, unescaped and without its time or meta.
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

/// Parses lines that have their meta as tags with the prefix `meta.`.
pub(crate) fn parse(lines: &str) -> Vec<Message> {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut reader = LineReader::new(ReadOptions { precision: None, meta_prefix: Some("meta.".into()) });
    assert_eq!(reader.read_all(lines.as_bytes(), 0, &mut table, &mut batch), [], "{lines}");
    batch.messages(&table).collect()
}

/// Compares parsed messages, floats to 1e-9 relative.
pub(crate) fn same_messages(a: &str, b: &str) -> bool {
    let close = |pair: (ValueRef<'_>, ValueRef<'_>)| match pair {
        (ValueRef::Number(Number::Float(a)), ValueRef::Number(Number::Float(b))) => (a - b).abs() <= 1e-9 * f64::abs(b),
        (a, b) => a == b,
    };
    let a = parse(a);
    let b = parse(b);
    let same = |(a, b): (&Message, &Message)| {
        (a.series(), a.time) == (b.series(), b.time) && a.values().zip(b.values()).all(close)
    };
    a.len() == b.len() && a.iter().zip(&b).all(same)
}

pub(crate) fn without_times(lines: &str) -> Vec<&str> {
    lines.lines().map(|line| line.rsplit_once(' ').unwrap().0).collect()
}
