//! Collects the lines of one write that were refused, and explains them to the sender.

use std::borrow::Cow;

use ccrt_message::line_protocol::{BadLine, LineReader, ReadOptions};
use ccrt_message::{Batch, Series, SeriesTable};

use super::write_batch::{WriteBatch, WriteOutcome};

/// The most lines that an explanation names. Further ones are only counted.
const MAX_EXPLAINED_LINES: usize = 10;

/// A message that could be parsed, but not stored. It is kept until the write ends, so that the reply can name the
/// message's line.
struct UnstorableMessage {
    series: Series,
    /// The message's time in nanoseconds since 1970.
    time: i64,
    /// The reason for the refusal, which the sender is told.
    reason: Cow<'static, str>,
}

/// The explanation for one refused line. Explanations sort by the number of their line.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ExplainedLine {
    /// The line's number within the write, counted from 1.
    number: u64,
    text: String,
}

/// The count of the refused lines of one write, with the details of the first few. It becomes the [`WriteOutcome`] that
/// the sender gets.
#[derive(Default)]
pub(super) struct RefusedLines {
    count: u64,
    /// The first lines that aren't valid line protocol.
    unparsable: Vec<BadLine>,
    /// The first messages that the store can't take.
    unstorable: Vec<UnstorableMessage>,
}

impl RefusedLines {
    /// Adds lines that the parser has refused.
    pub(super) fn add_unparsable(&mut self, lines: Vec<BadLine>) {
        self.count += lines.len() as u64;
        let free_places = MAX_EXPLAINED_LINES - self.unparsable.len();
        self.unparsable.extend(lines.into_iter().take(free_places));
    }

    /// Adds a message that the store can't take. `time` is in nanoseconds since 1970.
    pub(super) fn add_unstorable(&mut self, series: &Series, time: i64, reason: Cow<'static, str>) {
        self.count += 1;
        if self.unstorable.len() < MAX_EXPLAINED_LINES {
            self.unstorable.push(UnstorableMessage { series: series.clone(), time, reason });
        }
    }

    /// Returns the outcome of `write`. `arrival_time` is the time that lines without a timestamp were given.
    pub(super) fn into_outcome(mut self, write: &WriteBatch, arrival_time: i64) -> WriteOutcome {
        let mut lines = self.take_messages_with_lines(write, arrival_time);
        for bad_line in &self.unparsable {
            lines.push(ExplainedLine { number: bad_line.line, text: bad_line.to_string() });
        }
        lines.sort();
        let mut explanations: Vec<String> = lines.into_iter().map(|line| line.text).collect();

        // The remaining messages match no line, because the rules have changed them.
        for message in &self.unstorable {
            let series = message.series.to_string();
            explanations.push(format!("{series:.200}: {}", message.reason));
        }

        explanations.truncate(MAX_EXPLAINED_LINES);
        let unexplained_count = self.count - explanations.len() as u64;
        if unexplained_count > 0 {
            explanations.push(format!("and {unexplained_count} more"));
        }
        WriteOutcome { refused: self.count, explanation: explanations.join("; ") }
    }

    /// Finds the lines that the unstorable messages came from, and removes the messages whose line is found.
    ///
    /// A batch of messages has no line numbers, so this parses the write again, one line at a time.
    fn take_messages_with_lines(&mut self, write: &WriteBatch, arrival_time: i64) -> Vec<ExplainedLine> {
        let mut reader = LineReader::new(ReadOptions { precision: write.precision, meta_prefix: None });
        let mut table = SeriesTable::default();
        let mut batch = Batch::default();
        let mut found = Vec::new();
        for (line, number) in write.lines.split_inclusive(|&byte| byte == b'\n').zip(1..) {
            if self.unstorable.is_empty() {
                break;
            }
            batch.clear();
            reader.read_all(line, arrival_time, &mut table, &mut batch);
            for row in batch.rows() {
                if let Some(message) = self.take_message(&table.get(row.series), row.time) {
                    found.push(ExplainedLine { number, text: format!("line {number}: {}", message.reason) });
                }
            }
            reader.retire(&table.trim());
        }
        found
    }

    /// Removes and returns the first unstorable message with this series and time.
    fn take_message(&mut self, series: &Series, time: i64) -> Option<UnstorableMessage> {
        let index = self.unstorable.iter().position(|message| message.time == time && message.series == *series)?;
        Some(self.unstorable.remove(index))
    }
}
