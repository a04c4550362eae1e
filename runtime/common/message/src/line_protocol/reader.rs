//! Splits a stream into lines, and turns the lines into the rows of a batch.
//!
//! A line takes one of two paths. The fast path reads a line whose key is in the [`LineKeyCache`] straight from the
//! input. Every other line goes through the [`LineParser`], and a numeric series' key then enters the cache.
//!
//! A line's *key* is its text up to the first value, and a *numeric* series has one field, which isn't text. The
//! series table *retires* a series by forgetting it and freeing its id.

use super::encoding::Utf8Transcoder;
use super::key_cache::LineKeyCache;
use super::numbers::{leading_number, leading_timestamp};
use super::parser::{LineContent, LineParser};
use super::{BadLine, BadLineCause, MAX_LINE_BYTES, Precision, ReadOptions};
use crate::{Batch, Row, RowValues, SeriesId, SeriesTable};

/// The most lines that one quoted text may span.
const MAX_JOINED_LINES: usize = 1000;

/// A reader that turns line protocol into batches. It takes one stream at a time, in pieces of any size.
///
/// The reader accepts UTF-8 and UTF-16, any line ends, comments and loose spacing. It caches series ids, so it must
/// always be used with the same [`SeriesTable`], and be told which ids that table [retires](Self::retire).
#[derive(Default)]
pub struct LineReader {
    transcoder: Utf8Transcoder,
    lines: Utf8LineReader,
}

impl LineReader {
    /// Returns a reader that knows no series yet.
    pub fn new(options: ReadOptions) -> Self {
        Self { lines: Utf8LineReader { options, ..Utf8LineReader::default() }, ..Self::default() }
    }

    /// Makes the reader set the meta entry `source` of every message.
    pub fn with_source(mut self, source: String) -> Self {
        self.lines.source = Some(source);
        self
    }

    /// Changes [`ReadOptions::precision`], between two streams.
    pub fn set_precision(&mut self, precision: Option<Precision>) {
        self.lines.options.precision = precision;
    }

    /// Appends to `batch` the messages of the lines that `input` completes, and returns the lines that it refuses.
    ///
    /// A message without a timestamp gets `now`, in nanoseconds since 1970.
    pub fn feed(&mut self, input: &[u8], now: i64, table: &mut SeriesTable, batch: &mut Batch) -> Vec<BadLine> {
        let mut out = LineReaderOutput { now, table, batch, refused: Vec::new() };
        let is_last = false;
        self.transcoder.feed(input, is_last, |text| self.lines.feed(text, &mut out));
        out.refused
    }

    /// Reads a whole stream or its last piece like [`feed`](Self::feed). The last line needs no line end.
    pub fn read_all(&mut self, input: &[u8], now: i64, table: &mut SeriesTable, batch: &mut Batch) -> Vec<BadLine> {
        let mut out = LineReaderOutput { now, table, batch, refused: Vec::new() };
        let is_last = true;
        self.transcoder.feed(input, is_last, |text| self.lines.feed(text, &mut out));
        self.lines.finish(&mut out);
        out.refused
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, ids: &[SeriesId]) {
        for &id in ids {
            self.lines.keys.remove(id);
        }
    }
}

/// The destination of the messages and the refused lines during one call of a [`LineReader`].
struct LineReaderOutput<'a> {
    /// The time for messages without a timestamp, in nanoseconds since 1970.
    now: i64,
    table: &'a mut SeriesTable,
    batch: &'a mut Batch,
    refused: Vec<BadLine>,
}

/// Consecutive lines that may be one message, because the first opens a quote and doesn't close it.
///
/// Some writers don't escape the line breaks in quoted text. If a line that is a message by itself comes before the
/// closing quote, the reader concludes that the quote was simply never closed.
struct OpenQuoteLines {
    /// The lines so far, joined by `\n`.
    text: Vec<u8>,
    /// The errors of the single lines, which are reported if the lines turn out not to be one message.
    errors: Vec<BadLine>,
    line_count: usize,
}

/// The result of trying to continue an unclosed quoted text with the next line.
enum QuoteJoinOutcome {
    /// The line is part of the quoted text, and may have completed the message.
    Joined,
    /// The lines aren't one message. The earlier lines have these errors, and the new line stands alone.
    Abandoned(Vec<BadLine>),
}

/// The part of a [`LineReader`] that works on the stream after its conversion to UTF-8.
#[derive(Default)]
struct Utf8LineReader {
    options: ReadOptions,
    /// The value of the meta entry `source` for every message. `None` adds no entry.
    source: Option<String>,
    keys: LineKeyCache,
    parser: LineParser,
    /// The number of the line that was read last, counted from 1 in each stream.
    line_number: u64,
    /// The start of a line whose end hasn't arrived. It is cut one byte past the limit, so a long line stays too long.
    partial_line: Vec<u8>,
    /// `true` if the previous piece ended in `\r`, in which case a `\n` that follows belongs to the same line end.
    after_carriage_return: bool,
    /// The lines since a quote that isn't closed yet. `None` means that no quote is open.
    open_quote: Option<OpenQuoteLines>,
}

impl Utf8LineReader {
    /// Reads the lines that `input` completes, and keeps the rest for the next call.
    fn feed(&mut self, mut input: &[u8], out: &mut LineReaderOutput<'_>) {
        if !input.is_empty() && std::mem::take(&mut self.after_carriage_return) {
            input = input.strip_prefix(b"\n").unwrap_or(input);
        }
        while !input.is_empty() {
            if self.partial_line.is_empty() && self.open_quote.is_none() {
                while let Some(length) = self.read_known_line(input, out) {
                    input = &input[length..];
                }
            }

            let Some(end) = memchr::memchr2(b'\n', b'\r', input) else {
                self.extend_partial_line(input);
                return;
            };
            if self.partial_line.is_empty() {
                self.read_line(&input[..end], out);
            } else {
                self.extend_partial_line(&input[..end]);
                self.read_partial_line(out);
            }

            self.after_carriage_return = input[end..] == *b"\r";
            let line_end_length = if input[end..].starts_with(b"\r\n") { 2 } else { 1 };
            input = &input[end + line_end_length..];
        }
    }

    /// Reads what is left at the end of a stream, and prepares for the next stream.
    fn finish(&mut self, out: &mut LineReaderOutput<'_>) {
        if !self.partial_line.is_empty() {
            self.read_partial_line(out);
        }
        if let Some(open) = self.open_quote.take() {
            out.refused.extend(open.errors);
        }
        self.line_number = 0;
        self.after_carriage_return = false;
    }

    /// Reads the first line of `input` on the fast path, and returns its length including the line end.
    ///
    /// The line must consist of a cached key, a number, optionally a plain timestamp, and a line end. `None` leaves
    /// the line to [`Self::read_line`].
    #[inline]
    fn read_known_line(&mut self, input: &[u8], out: &mut LineReaderOutput<'_>) -> Option<usize> {
        let known = self.keys.find(input, out.table)?;
        let (number, number_length) = leading_number(&input[known.key_length..])?;
        let mut end = known.key_length + number_length;

        let mut time = out.now;
        if input.get(end) == Some(&b' ') {
            let (timestamp, timestamp_length) = leading_timestamp(&input[end + 1..], self.options.precision)?;
            time = timestamp;
            end += 1 + timestamp_length;
        }

        let line_end_length = match input[end..] {
            [b'\n', ..] => 1,
            [b'\r', b'\n', ..] => 2,
            _ => return None,
        };
        if number.value_type() != known.value_type || end > MAX_LINE_BYTES {
            return None;
        }

        self.line_number += 1;
        out.table.touch(known.series);
        out.batch.push(Row { series: known.series, time, values: RowValues::Number(number) });
        Some(end + line_end_length)
    }

    fn extend_partial_line(&mut self, input: &[u8]) {
        let capacity_left = MAX_LINE_BYTES + 1 - self.partial_line.len();
        self.partial_line.extend_from_slice(&input[..input.len().min(capacity_left)]);
    }

    /// Reads `partial_line` as a whole line, and empties it while keeping its memory.
    fn read_partial_line(&mut self, out: &mut LineReaderOutput<'_>) {
        let mut line = std::mem::take(&mut self.partial_line);
        self.read_line(&line, out);
        line.clear();
        self.partial_line = line;
    }

    fn parse(&mut self, bytes: &[u8]) -> Result<LineContent, BadLineCause> {
        if bytes.len() > MAX_LINE_BYTES {
            return Err(BadLineCause::TooLong);
        }
        self.parser.parse(bytes, &self.options)
    }

    /// Reads one line, without its line end, on the slow path.
    fn read_line(&mut self, bytes: &[u8], out: &mut LineReaderOutput<'_>) {
        self.line_number += 1;
        let line = self.line_number;
        let parsed_alone = self.parse(bytes);

        if let Some(open) = self.open_quote.take() {
            match self.join_open_quote(open, bytes, &parsed_alone, out) {
                QuoteJoinOutcome::Joined => return,
                QuoteJoinOutcome::Abandoned(errors) => out.refused.extend(errors),
            }
        }

        match parsed_alone {
            Ok(LineContent::Message) => self.append_parsed_message(bytes, line, out),
            Ok(LineContent::BlankOrComment) => {}
            Err(cause @ BadLineCause::UnclosedQuote { .. }) => {
                let errors = vec![BadLine { line, cause }];
                self.open_quote = Some(OpenQuoteLines { text: bytes.to_vec(), errors, line_count: 1 });
            }
            Err(cause) => out.refused.push(BadLine { line, cause }),
        }
    }

    /// Tries to continue an open quote with the line `bytes`. `parsed_alone` is the result for that line by itself.
    fn join_open_quote(
        &mut self,
        mut open: OpenQuoteLines,
        bytes: &[u8],
        parsed_alone: &Result<LineContent, BadLineCause>,
        out: &mut LineReaderOutput<'_>,
    ) -> QuoteJoinOutcome {
        let is_message = matches!(parsed_alone, Ok(LineContent::Message));
        let is_too_long = open.line_count == MAX_JOINED_LINES || open.text.len() + bytes.len() >= MAX_LINE_BYTES;
        if is_message || is_too_long {
            return QuoteJoinOutcome::Abandoned(open.errors);
        }
        open.text.push(b'\n');
        open.text.extend_from_slice(bytes);

        // Only a line with a quote can complete the message.
        if bytes.contains(&b'"') {
            match self.parse(&open.text) {
                Ok(_) => {
                    let first_line = self.line_number - open.line_count as u64;
                    self.append_parsed_message(&open.text, first_line, out);
                    return QuoteJoinOutcome::Joined;
                }
                Err(BadLineCause::UnclosedQuote { .. }) => {}
                Err(_) => return QuoteJoinOutcome::Abandoned(open.errors),
            }
        }

        if let Err(cause) = parsed_alone {
            open.errors.push(BadLine { line: self.line_number, cause: cause.clone() });
        }
        open.line_count += 1;
        self.open_quote = Some(open);
        QuoteJoinOutcome::Joined
    }

    /// Appends the message that the parser has just read from `bytes`, and caches its key if its series is numeric.
    /// If the series is invalid, refuses the line with the number `line` instead.
    fn append_parsed_message(&mut self, bytes: &[u8], line: u64, out: &mut LineReaderOutput<'_>) {
        if let Some(source) = &self.source {
            self.parser.series.meta("source", source);
        }
        let series = match out.table.intern_built(&mut self.parser.series) {
            Ok(series) => series,
            Err(invalid) => {
                out.refused.push(BadLine { line, cause: invalid.into() });
                return;
            }
        };
        let row_values = out.batch.store(self.parser.values());
        out.batch.push(Row { series, time: self.parser.time.unwrap_or(out.now), values: row_values });

        // A key that is mostly padding isn't cached, because it would escape the table's bound on memory.
        if let RowValues::Number(number) = row_values
            && self.parser.key_length <= 2 * out.table.size(series)
        {
            self.keys.insert(&bytes[..self.parser.key_length], series, number.value_type(), out.table);
        }
    }
}
