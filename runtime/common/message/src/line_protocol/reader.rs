//! Splits a stream into lines and turns them into rows.

use super::encoding::Transcoder;
use super::key_cache::KeyCache;
use super::numbers::{leading_number, leading_timestamp};
use super::syntax::{BadLineCause, Line};
use super::{MAX_LINE_BYTES, Precision};
use crate::{Batch, Row, RowValues, SeriesId, SeriesTable};

/// The most lines that one quoted text may span.
const MAX_JOINED_LINES: usize = 1000;

/// How to read line protocol.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// The unit of timestamps. Without one, each timestamp's magnitude tells.
    pub precision: Option<Precision>,
    /// Tags whose key starts with this are meta.
    pub meta_prefix: Option<String>,
}

/// A line that was refused. It costs no other line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct BadLine {
    /// Counts from 1.
    pub line: u64,
    /// What is wrong.
    pub cause: BadLineCause,
}

/// Reads streams of line protocol, one after the other, in pieces of any size.
///
/// It takes UTF-8 and UTF-16, any line ends, comments and loose spacing.
#[derive(Default)]
pub struct LineReader {
    transcoder: Transcoder,
    lines: Lines,
}

impl LineReader {
    /// A reader that knows no series yet.
    pub fn new(options: ReadOptions) -> Self {
        Self { lines: Lines { options, ..Lines::default() }, ..Self::default() }
    }

    /// Gives every message the meta `source`.
    pub fn with_source(mut self, source: String) -> Self {
        self.lines.source = Some(source);
        self
    }

    /// Changes the unit of timestamps, between two streams.
    pub fn set_precision(&mut self, precision: Option<Precision>) {
        self.lines.options.precision = precision;
    }

    /// Appends the messages of the lines that `input` completes. Those without a timestamp get
    /// `now`.
    pub fn feed(&mut self, input: &[u8], now: i64, table: &mut SeriesTable, batch: &mut Batch) -> Vec<BadLine> {
        let mut out = Output { now, table, batch, refused: Vec::new() };
        self.transcoder.feed(input, false, |text| self.lines.feed(text, &mut out));
        out.refused
    }

    /// Like [`feed`](Self::feed), for a whole stream or its last piece.
    pub fn read_all(&mut self, input: &[u8], now: i64, table: &mut SeriesTable, batch: &mut Batch) -> Vec<BadLine> {
        let mut out = Output { now, table, batch, refused: Vec::new() };
        self.transcoder.feed(input, true, |text| self.lines.feed(text, &mut out));
        self.lines.finish(&mut out);
        out.refused
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, ids: &[SeriesId]) {
        for &id in ids.iter() {
            self.lines.keys.remove(id);
        }
    }
}

struct Output<'a> {
    now: i64,
    table: &'a mut SeriesTable,
    batch: &'a mut Batch,
    refused: Vec<BadLine>,
}

/// Lines that may be one message, with line breaks in its quoted text. Some writers don't escape
/// them. If a line that is a message by itself comes first, the quote was simply never closed.
#[derive(Default)]
struct OpenQuote {
    text: Vec<u8>,
    /// What is wrong with each line, should they not join.
    faults: Vec<BadLine>,
    lines: usize,
}

#[derive(Default)]
struct Lines {
    options: ReadOptions,
    source: Option<String>,
    keys: KeyCache,
    line: Line,
    /// Of the line that was read last.
    number: u64,
    /// The start of a line whose end hasn't come, cut one byte past the limit.
    partial: Vec<u8>,
    after_carriage_return: bool,
    open_quote: Option<OpenQuote>,
}

impl Lines {
    fn feed(&mut self, mut input: &[u8], out: &mut Output<'_>) {
        if !input.is_empty() && std::mem::take(&mut self.after_carriage_return) {
            input = input.strip_prefix(b"\n").unwrap_or(input);
        }
        while !input.is_empty() {
            if self.partial.is_empty() && self.open_quote.is_none() {
                while let Some(length) = self.read_known_line(input, out) {
                    input = &input[length..];
                }
            }
            let Some(end) = memchr::memchr2(b'\n', b'\r', input) else { return self.extend_partial(input) };
            if self.partial.is_empty() {
                self.read_line(&input[..end], out);
            } else {
                self.extend_partial(&input[..end]);
                self.read_partial(out);
            }
            self.after_carriage_return = input[end..] == *b"\r";
            input = &input[end + if input[end..].starts_with(b"\r\n") { 2 } else { 1 }..];
        }
    }

    fn finish(&mut self, out: &mut Output<'_>) {
        if !self.partial.is_empty() {
            self.read_partial(out);
        }
        out.refused.extend(self.open_quote.take().into_iter().flat_map(|open| open.faults));
        self.number = 0;
        self.after_carriage_return = false;
    }

    /// The fast path: a known series, a number, a plain timestamp and a line end. Returns their
    /// length, or leaves the line to [`Self::read_line`].
    #[inline]
    fn read_known_line(&mut self, input: &[u8], out: &mut Output<'_>) -> Option<usize> {
        let hit = self.keys.find(input)?;
        let (number, length) = leading_number(&input[hit.key_length..])?;
        let mut end = hit.key_length + length;
        let mut time = out.now;
        if input.get(end) == Some(&b' ') {
            let length;
            (time, length) = leading_timestamp(&input[end + 1..], self.options.precision)?;
            end += 1 + length;
        }
        let line_end = match input[end..] {
            [b'\n', ..] => 1,
            [b'\r', b'\n', ..] => 2,
            _ => return None,
        };
        if number.value_type() != hit.value_type || end > MAX_LINE_BYTES {
            return None;
        }
        self.number += 1;
        out.table.touch(hit.series);
        out.batch.push(Row { series: hit.series, time, cell: RowValues::Number(number) });
        Some(end + line_end)
    }

    fn extend_partial(&mut self, input: &[u8]) {
        let room = MAX_LINE_BYTES + 1 - self.partial.len();
        self.partial.extend_from_slice(&input[..input.len().min(room)]);
    }

    fn read_partial(&mut self, out: &mut Output<'_>) {
        let mut line = std::mem::take(&mut self.partial);
        self.read_line(&line, out);
        line.clear();
        self.partial = line;
    }

    fn parse(&mut self, bytes: &[u8]) -> Result<bool, BadLineCause> {
        if bytes.len() > MAX_LINE_BYTES {
            return Err(BadLineCause::TooLong);
        }
        self.line.parse(bytes, &self.options)
    }

    fn read_line(&mut self, bytes: &[u8], out: &mut Output<'_>) {
        self.number += 1;
        let line = self.number;
        let alone = self.parse(bytes);
        if let Some(open) = self.open_quote.take() {
            let faults = if alone == Ok(true) { Err(open.faults) } else { self.join(open, bytes, &alone, out) };
            let Err(faults) = faults else { return };
            out.refused.extend(faults);
        }
        match alone {
            Ok(true) => self.accept(bytes, line, out),
            Ok(false) => {}
            Err(cause @ BadLineCause::UnclosedQuote(_)) => {
                self.open_quote =
                    Some(OpenQuote { text: bytes.to_vec(), faults: vec![BadLine { line, cause }], lines: 1 });
            }
            Err(cause) => out.refused.push(BadLine { line, cause }),
        }
    }

    /// Continues an open quote with `bytes`, or gives up and returns the earlier lines' faults.
    fn join(
        &mut self,
        mut open: OpenQuote,
        bytes: &[u8],
        alone: &Result<bool, BadLineCause>,
        out: &mut Output<'_>,
    ) -> Result<(), Vec<BadLine>> {
        if open.lines == MAX_JOINED_LINES || open.text.len() + bytes.len() >= MAX_LINE_BYTES {
            return Err(open.faults);
        }
        open.text.push(b'\n');
        open.text.extend_from_slice(bytes);
        match bytes.contains(&b'"').then(|| self.parse(&open.text)) {
            Some(Ok(_)) => self.accept(&open.text, self.number - open.lines as u64, out),
            None | Some(Err(BadLineCause::UnclosedQuote(_))) => {
                open.faults.extend(alone.clone().err().map(|cause| BadLine { line: self.number, cause }));
                open.lines += 1;
                self.open_quote = Some(open);
            }
            Some(Err(_)) => return Err(open.faults),
        }
        Ok(())
    }

    /// Appends the message that was just parsed from `bytes`.
    fn accept(&mut self, bytes: &[u8], line: u64, out: &mut Output<'_>) {
        if let Some(source) = &self.source {
            self.line.series.meta("source", source);
        }
        let series = match out.table.intern_built(&mut self.line.series) {
            Ok(series) => series,
            Err(invalid) => return out.refused.push(BadLine { line, cause: invalid.into() }),
        };
        let cell = out.batch.store(self.line.values());
        out.batch.push(Row { series, time: self.line.time.unwrap_or(out.now), cell });
        // A key that is mostly padding would escape the table's bound on memory.
        if let RowValues::Number(number) = cell
            && self.line.key_length <= 2 * out.table.get(series).size()
        {
            self.keys.insert(&bytes[..self.line.key_length], series, number.value_type());
        }
    }
}
