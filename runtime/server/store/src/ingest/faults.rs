//! Tells a sender which of its lines were refused.

use std::borrow::Cow;

use ccrt_message::line_protocol::{BadLine, LineReader, ReadOptions};
use ccrt_message::{Batch, Series, SeriesTable};

use super::{WriteBatch, WriteOutcome};

/// How many are named.
const NAMED: usize = 10;

/// A message that could be read, but not stored.
struct Unstorable {
    series: Series,
    time: i64,
    reason: Cow<'static, str>,
}

#[derive(Default)]
pub(super) struct Faults {
    count: u64,
    unreadable: Vec<BadLine>,
    unstorable: Vec<Unstorable>,
}

impl Faults {
    pub(super) fn add_unreadable(&mut self, lines: Vec<BadLine>) {
        self.count += lines.len() as u64;
        self.unreadable.extend(lines.into_iter().take(NAMED - self.unreadable.len()));
    }

    pub(super) fn add(&mut self, series: &Series, time: i64, reason: Cow<'static, str>) {
        self.count += 1;
        if self.unstorable.len() < NAMED {
            self.unstorable.push(Unstorable { series: series.clone(), time, reason });
        }
    }

    /// `now` is the time that lines without one were given.
    pub(super) fn explain(mut self, write: &WriteBatch, now: i64) -> WriteOutcome {
        let mut named = self.find_lines(write, now);
        named.extend(self.unreadable.iter().map(|bad| (bad.line, bad.to_string())));
        named.sort();
        // No line has these, since the rules have changed them.
        let changed = self.unstorable.iter().map(|one| format!("{:.200}: {}", one.series.to_string(), one.reason));
        let mut named: Vec<_> = named.into_iter().map(|(_, text)| text).chain(changed).take(NAMED).collect();
        let unnamed = self.count - named.len() as u64;
        named.extend((unnamed > 0).then(|| format!("and {unnamed} more")));
        WriteOutcome { refused: self.count, explanation: named.join("; ") }
    }

    /// Batches have no line numbers, so this reads the lines again, one at a time.
    fn find_lines(&mut self, write: &WriteBatch, now: i64) -> Vec<(u64, String)> {
        let mut reader = LineReader::new(ReadOptions { precision: write.precision, meta_prefix: None });
        let mut table = SeriesTable::default();
        let mut batch = Batch::default();
        let mut found = Vec::new();
        for (line, number) in write.lines.split_inclusive(|&byte| byte == b'\n').zip(1..) {
            if self.unstorable.is_empty() {
                break;
            }
            batch.clear();
            reader.read_all(line, now, &mut table, &mut batch);
            for row in batch.rows() {
                let is_this = |one: &Unstorable| one.time == row.time && one.series == *table.get(row.series);
                if let Some(index) = self.unstorable.iter().position(is_this) {
                    found.push((number, format!("line {number}: {}", self.unstorable.remove(index).reason)));
                }
            }
            reader.retire(&table.trim());
        }
        found
    }
}
