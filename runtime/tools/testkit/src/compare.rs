//! Messages as a case's files have them, and how two lists of them differ.

use std::path::Path;

use anyhow::{Context, Result};
use ccrt_message::line_protocol::{BadLine, LineReader, LineWriter, MetaAsTags, Precision, ReadOptions, WriteOptions};
use ccrt_message::{Batch, Message, Number, SeriesTable, ValueRef};
use similar::{Algorithm, ChangeTag};

/// In a case's files, meta is written as tags with this prefix.
const META_PREFIX: &str = "meta.";

const CONTEXT_LINES: usize = 2;
const MAX_SHOWN_LINES: usize = 60;

/// Messages without a timestamp get `time`.
pub(crate) fn parse(text: &[u8], time: i64) -> Result<Vec<Message>, BadLine> {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut reader = LineReader::new(ReadOptions { precision: None, meta_prefix: Some(META_PREFIX.into()) });
    reader
        .read_all(text, time, &mut table, &mut batch)
        .into_iter()
        .next()
        .map_or_else(|| Ok(batch.messages(&table).collect()), Err)
}

pub(crate) fn read_messages(path: &Path, time: i64) -> Result<Vec<Message>> {
    let text = std::fs::read(path).with_context(|| format!("can't read {}", path.display()))?;
    parse(&text, time).with_context(|| path.display().to_string())
}

/// In whole seconds where that loses nothing.
pub(crate) fn to_lines(messages: &[Message]) -> String {
    let in_seconds = messages.iter().all(|message| message.time % 1_000_000_000 == 0);
    let precision = if in_seconds { Precision::Seconds } else { Precision::Nanoseconds };
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut text = Vec::new();
    for message in messages.iter() {
        batch.push_message(message, &mut table);
    }
    let options = WriteOptions { meta: MetaAsTags::Prefixed(META_PREFIX.into()), precision };
    LineWriter::new(options).write(&batch, &table, &mut text);
    String::from_utf8_lossy(&text).into_owned()
}

/// A message that equals those whose floats are within a relative tolerance of its own.
struct Roughly<'a>(&'a Message, f64);

impl PartialEq for Roughly<'_> {
    fn eq(&self, other: &Self) -> bool {
        let close = |pair| match pair {
            (ValueRef::Number(Number::Float(a)), ValueRef::Number(Number::Float(b))) => {
                (a - b).abs() <= self.1 * f64::max(a.abs(), b.abs())
            }
            (a, b) => a == b,
        };
        self.0.time == other.0.time
            && self.0.series() == other.0.series()
            && self.0.values().zip(other.0.values()).all(close)
    }
}

impl Eq for Roughly<'_> {}

impl std::hash::Hash for Roughly<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (self.0.series(), self.0.time).hash(state);
    }
}

/// A diff in which `-` marks what is missing and `+` what is unexpected, if there is either.
pub(crate) fn difference(expected: &[Message], actual: &[Message], tolerance: f64) -> Option<String> {
    let [expected, actual] =
        [expected, actual].map(|all| all.iter().map(|message| Roughly(message, tolerance)).collect::<Vec<_>>());
    if expected == actual {
        return None;
    }
    let mut lines = vec!["- expected, + actual\n".to_owned()];
    for group in
        similar::group_diff_ops(similar::capture_diff_slices(Algorithm::Myers, &expected, &actual), CONTEXT_LINES)
    {
        lines.push(format!("@ message {}\n", group.first().map_or(0, |op| op.old_range().start) + 1));
        for op in group {
            let (tag, old, new) = op.as_tag_tuple();
            let sides = match tag {
                similar::DiffTag::Equal => vec![(ChangeTag::Equal, &expected[old])],
                _ => vec![(ChangeTag::Delete, &expected[old]), (ChangeTag::Insert, &actual[new])],
            };
            for (sign, messages) in sides {
                lines.extend(
                    messages.iter().map(|message| format!("{sign} {}", to_lines(std::slice::from_ref(message.0)))),
                );
            }
        }
    }
    let more = lines.len().saturating_sub(MAX_SHOWN_LINES);
    lines.truncate(MAX_SHOWN_LINES);
    lines.extend((more > 0).then(|| format!("and {more} more lines\n")));
    Some(lines.concat())
}
