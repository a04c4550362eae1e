//! Parses one line by the full grammar of line protocol. This is the reader's slow path.
//!
//! The functions here take `rest`, the part of the line that is still unread, and move it past what they read.

use std::ops::Range;

use super::numbers::{parse_number, parse_timestamp};
use super::{BadLineCause, Precision, ReadOptions};
use crate::{InvalidSeries, MAX_ENTRIES, Number, SeriesBuilder, ValueRef, ValueType};

/// The characters that separate the tags from the fields, and the fields from the timestamp.
const BLANKS: [char; 2] = [' ', '\t'];

/// The most characters of a line that an error quotes.
const EXCERPT_CHARS: usize = 40;

/// The result of parsing a line without a syntax error: whether the line holds a message.
#[derive(Clone, Copy, Debug)]
pub(super) enum LineContent {
    /// The line is a message, whose parts the parser now holds.
    Message,
    BlankOrComment,
}

/// One `KEY=VALUE` field of a line, which the [`LineParser`] holds until the reader stores the message.
#[derive(Debug)]
struct ParsedField {
    /// The bytes of the key in the parser's `unescaped`.
    key: Range<usize>,
    value: ParsedFieldValue,
}

/// The value of a [`ParsedField`].
#[derive(Debug)]
enum ParsedFieldValue {
    Number(Number),
    /// The bytes of the text in the parser's `unescaped`.
    Text(Range<usize>),
}

/// A parser of single lines, which holds the parts of the message that it parsed last. Reuse avoids allocations.
#[derive(Debug, Default)]
pub(super) struct LineParser {
    /// The message's series, which isn't validated yet.
    pub(super) series: SeriesBuilder,
    /// The timestamp in nanoseconds since 1970, or `None` if the line has none.
    pub(super) time: Option<i64>,
    /// The length in bytes of the line up to the value of its first field.
    pub(super) key_length: usize,
    fields: Vec<ParsedField>,
    /// The name, the keys and the text values without their escapes, one after the other.
    unescaped: String,
}

impl LineParser {
    /// Parses one line, which `bytes` holds without its line end.
    pub(super) fn parse(&mut self, bytes: &[u8], options: &ReadOptions) -> Result<LineContent, BadLineCause> {
        let text = match str::from_utf8(bytes) {
            Ok(text) => text,
            Err(_) if bytes.trim_ascii_start().starts_with(b"#") => return Ok(LineContent::BlankOrComment),
            Err(error) => return Err(BadLineCause::NotUtf8 { position: error.valid_up_to() + 1 }),
        };
        // Concatenated files have a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
        let mut rest = text.trim_start_matches([' ', '\t', '\u{feff}', '\u{1a}']);
        if rest.starts_with('#') || rest.trim_start().is_empty() {
            return Ok(LineContent::BlankOrComment);
        }

        self.unescaped.clear();
        self.parse_name_and_tags(&mut rest, options.meta_prefix.as_deref())?;
        self.parse_fields(&mut rest, text.len())?;
        self.add_fields_to_series();
        self.time = parse_after_fields(rest, options.precision)?;
        Ok(LineContent::Message)
    }

    /// Returns the message's values, in the order of the series' fields.
    pub(super) fn values(&self) -> impl Iterator<Item = ValueRef<'_>> {
        self.fields.iter().map(|field| match &field.value {
            ParsedFieldValue::Number(number) => ValueRef::Number(*number),
            ParsedFieldValue::Text(range) => ValueRef::Text(&self.unescaped[range.clone()]),
        })
    }

    /// Starts the series with the line's name and tags. A tag whose key starts with `meta_prefix` becomes meta.
    fn parse_name_and_tags(&mut self, rest: &mut &str, meta_prefix: Option<&str>) -> Result<(), BadLineCause> {
        // Unlike a tag's key or value, the name doesn't end at an `=`.
        let name = self.take_word(rest, false);
        self.series.start(&self.unescaped[name]);

        let mut count = 0;
        while let Some(after_comma) = rest.strip_prefix(',') {
            *rest = after_comma;
            count += 1;
            // Tags and meta entries each have the limit. The builder checks them apart.
            if count > 2 * MAX_ENTRIES {
                return Err(InvalidSeries::TooMany("tags").into());
            }

            let key = self.take_key(rest, "TAG")?;
            let mut value = self.take_word(rest, true);
            // InfluxDB refuses an unescaped `=` in a tag's value, but it is unambiguous.
            while let Some(after_equals) = rest.strip_prefix('=') {
                *rest = after_equals;
                self.unescaped.push('=');
                value.end = self.take_word(rest, true).end;
            }

            let key = &self.unescaped[key];
            let value = &self.unescaped[value];
            match meta_prefix.and_then(|prefix| key.strip_prefix(prefix)) {
                Some(meta_key) if !meta_key.is_empty() => self.series.meta(meta_key, value),
                _ => self.series.tag(key, value),
            };
        }
        Ok(())
    }

    /// Fills `fields` in the order of the line, and sets `key_length`.
    fn parse_fields(&mut self, rest: &mut &str, line_length: usize) -> Result<(), BadLineCause> {
        *rest = rest.trim_start_matches(BLANKS);
        if !rest.contains('=') {
            return Err(BadLineCause::NoField);
        }

        self.fields.clear();
        loop {
            if self.fields.len() == MAX_ENTRIES {
                return Err(InvalidSeries::TooMany("fields").into());
            }
            let key = self.take_key(rest, "FIELD")?;
            if self.fields.is_empty() {
                self.key_length = line_length - rest.len();
            }
            let value = self.take_field_value(rest, key.clone())?;
            self.fields.push(ParsedField { key, value });

            match rest.strip_prefix(',') {
                Some(after_comma) => *rest = after_comma,
                None if rest.is_empty() || rest.starts_with(BLANKS) => return Ok(()),
                None => return Err(BadLineCause::Unexpected { found: excerpt(rest), after: "a closing quote" }),
            }
        }
    }

    /// Sorts `fields` by key, and adds their keys and types to the series.
    fn add_fields_to_series(&mut self) {
        // Of two fields with one key the later counts, as in InfluxDB. It sorts first, so `dedup_by` keeps it.
        let key_of = |field: &ParsedField| &self.unescaped[field.key.clone()];
        self.fields.sort_unstable_by(|a, b| key_of(a).cmp(key_of(b)).then(b.key.start.cmp(&a.key.start)));
        self.fields.dedup_by(|a, b| key_of(a) == key_of(b));

        for field in &self.fields {
            let value_type = match field.value {
                ParsedFieldValue::Number(number) => number.value_type(),
                ParsedFieldValue::Text(_) => ValueType::Text,
            };
            self.series.field(key_of(field), value_type);
        }
    }

    /// Reads a key and its `=`, and returns the key's range in `unescaped`. An error calls the key `placeholder`.
    fn take_key(&mut self, rest: &mut &str, placeholder: &'static str) -> Result<Range<usize>, BadLineCause> {
        let key = self.take_word(rest, true);
        let Some(after_equals) = rest.strip_prefix('=') else {
            return Err(BadLineCause::NoEquals { placeholder, found: excerpt(&self.unescaped[key]) });
        };
        *rest = after_equals;
        Ok(key)
    }

    /// Reads a name, a key or a tag's value, and returns its range in `unescaped`.
    ///
    /// The word ends at a blank or a comma, and with `ends_at_equals` at an `=` too. A backslash escapes a space, a
    /// comma or such an `=`, and otherwise stands for itself.
    fn take_word(&mut self, rest: &mut &str, ends_at_equals: bool) -> Range<usize> {
        let is_escapable = |byte: u8| matches!(byte, b' ' | b',') || (ends_at_equals && byte == b'=');
        let start = self.unescaped.len();
        loop {
            let end = rest.bytes().position(|byte| is_escapable(byte) || byte == b'\t').unwrap_or(rest.len());
            let (word, after) = rest.split_at(end);
            match (word.strip_suffix('\\'), after.bytes().next()) {
                (Some(before_backslash), Some(escaped)) if is_escapable(escaped) => {
                    self.unescaped.push_str(before_backslash);
                    self.unescaped.push(escaped.into());
                    *rest = &after[1..];
                }
                _ => {
                    self.unescaped.push_str(word);
                    *rest = after;
                    return start..self.unescaped.len();
                }
            }
        }
    }

    /// Reads the value of a field. An error names the field by `key`, which is a range in `unescaped`.
    fn take_field_value(&mut self, rest: &mut &str, key: Range<usize>) -> Result<ParsedFieldValue, BadLineCause> {
        if let Some(after_quote) = rest.strip_prefix('"') {
            *rest = after_quote;
            return match self.take_quoted_text(rest) {
                Some(text) => Ok(ParsedFieldValue::Text(text)),
                None => Err(BadLineCause::UnclosedQuote { key: excerpt(&self.unescaped[key]) }),
            };
        }

        let end = rest.find([' ', '\t', ',']).unwrap_or(rest.len());
        let (value, after_value) = rest.split_at(end);
        *rest = after_value;
        match parse_number(value) {
            Ok(number) => Ok(ParsedFieldValue::Number(number)),
            Err(fault) => Err(BadLineCause::Value { key: excerpt(&self.unescaped[key]), value: excerpt(value), fault }),
        }
    }

    /// Reads text and its closing quote, and returns the text's range in `unescaped`. Returns `None` if no quote
    /// closes the text.
    fn take_quoted_text(&mut self, rest: &mut &str) -> Option<Range<usize>> {
        let start = self.unescaped.len();
        loop {
            let quote_or_backslash = memchr::memchr2(b'"', b'\\', rest.as_bytes())?;
            let (plain, after) = rest.split_at(quote_or_backslash);
            self.unescaped.push_str(plain);

            let (character, escape_length) = match after.as_bytes() {
                [b'"', ..] => {
                    *rest = &after[1..];
                    return Some(start..self.unescaped.len());
                }
                [_, b'"', ..] => ('"', 2),
                [_, b'\\', ..] => ('\\', 2),
                [_, b'n', ..] => ('\n', 2),
                [_, b'r', ..] => ('\r', 2),
                [_, b't', ..] => ('\t', 2),
                // Any other backslash stands for itself.
                _ => ('\\', 1),
            };
            self.unescaped.push(character);
            *rest = &after[escape_length..];
        }
    }
}

/// Reads the optional timestamp and comment that follow the fields, and returns the timestamp in nanoseconds.
fn parse_after_fields(rest: &str, precision: Option<Precision>) -> Result<Option<i64>, BadLineCause> {
    let mut words = rest.split_whitespace().take_while(|word| !word.starts_with('#'));
    let Some(word) = words.next() else { return Ok(None) };
    let Some(time) = parse_timestamp(word, precision) else {
        return Err(BadLineCause::Timestamp { found: excerpt(word) });
    };
    if let Some(extra) = words.next() {
        return Err(BadLineCause::Unexpected { found: excerpt(extra), after: "the timestamp" });
    }
    Ok(Some(time))
}

/// Returns the start of `text` with its control characters replaced, so that an error can quote it.
fn excerpt(text: &str) -> String {
    let mut start = String::new();
    for character in text.chars().take(EXCERPT_CHARS) {
        start.push(if character.is_control() { char::REPLACEMENT_CHARACTER } else { character });
    }
    if text.chars().nth(EXCERPT_CHARS).is_some() {
        start.push('…');
    }
    start
}
