//! The full grammar of one line.

use std::ops::Range;

use super::numbers::{parse_number, parse_timestamp};
use super::{MAX_LINE_BYTES, Precision, ReadOptions};
use crate::{InvalidSeries, MAX_ENTRIES, Number, SeriesBuilder, ValueRef};

/// Why a line was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant has its message")]
pub enum BadLineCause {
    #[error("the line is longer than {MAX_LINE_BYTES} bytes")]
    TooLong,
    #[error("byte {0} isn't valid UTF-8; convert the input to UTF-8")]
    NotUtf8(usize),
    #[error("there is no field; expected NAME[,TAG=VALUE...] FIELD=VALUE[,...] [TIME]")]
    NoField,
    #[error("expected {0}=VALUE, found \"{1}\"")]
    NoEquals(&'static str, String),
    #[error("the value of field \"{key}\" {fault}: \"{value}\"")]
    Value { key: String, value: String, fault: &'static str },
    #[error("the quote that opens field \"{0}\" isn't closed")]
    UnclosedQuote(String),
    #[error("\"{0}\" isn't a timestamp between the years 1678 and 2262")]
    Timestamp(String),
    #[error("unexpected \"{0}\" after {1}")]
    Unexpected(String, &'static str),
    #[error(transparent)]
    Series(#[from] InvalidSeries),
}

/// The start of `text`, safe to print.
fn excerpt(text: &str) -> String {
    let printable = |c: char| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c };
    let mut start: String = text.chars().take(40).map(printable).collect();
    if text.chars().nth(40).is_some() {
        start.push('…');
    }
    start
}

const BLANK: [char; 2] = [' ', '\t'];

#[derive(Debug)]
enum FieldValue {
    Number(Number),
    Text(Range<usize>),
}

/// The parts of the line that was parsed last. Reusing one doesn't allocate.
#[derive(Debug, Default)]
pub(super) struct Line {
    pub(super) series: SeriesBuilder,
    pub(super) time: Option<i64>,
    /// The length of the line up to the value of its first field.
    pub(super) key_length: usize,
    fields: Vec<(Range<usize>, FieldValue)>,
    unescaped: String,
}

impl Line {
    /// Parses `bytes`, and returns false if they are blank or a comment.
    pub(super) fn parse(&mut self, bytes: &[u8], options: &ReadOptions) -> Result<bool, BadLineCause> {
        let text = match str::from_utf8(bytes) {
            Ok(text) => text,
            Err(_) if bytes.trim_ascii_start().starts_with(b"#") => return Ok(false),
            Err(error) => return Err(BadLineCause::NotUtf8(error.valid_up_to() + 1)),
        };
        // Joined files have a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
        let mut rest = text.trim_start_matches([' ', '\t', '\u{feff}', '\u{1a}']);
        if rest.starts_with('#') || rest.trim_start().is_empty() {
            return Ok(false);
        }
        self.unescaped.clear();
        self.parse_name_and_tags(&mut rest, options.meta_prefix.as_deref())?;
        self.parse_fields(&mut rest, text.len())?;
        self.time = parse_tail(rest, options.precision)?;
        Ok(true)
    }

    /// The values, in the order of the series' fields.
    pub(super) fn values(&self) -> impl Iterator<Item = ValueRef<'_>> {
        self.fields.iter().map(|(_, value)| match value {
            FieldValue::Number(number) => ValueRef::Number(*number),
            FieldValue::Text(range) => ValueRef::Text(&self.unescaped[range.clone()]),
        })
    }

    fn parse_name_and_tags(&mut self, rest: &mut &str, meta_prefix: Option<&str>) -> Result<(), BadLineCause> {
        let name = self.take_word(rest, false);
        self.series.start(&self.unescaped[name]);
        let mut count = 0;
        while let Some(after_comma) = rest.strip_prefix(',') {
            *rest = after_comma;
            count += 1;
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
            match meta_prefix.and_then(|prefix| key.strip_prefix(prefix)).filter(|key| !key.is_empty()) {
                Some(key) => self.series.meta(key, value),
                None => self.series.tag(key, value),
            };
        }
        Ok(())
    }

    fn parse_fields(&mut self, rest: &mut &str, line_length: usize) -> Result<(), BadLineCause> {
        *rest = rest.trim_start_matches(BLANK);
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
            let value = self.take_value(rest, key.clone())?;
            self.fields.push((key, value));
            match rest.strip_prefix(',') {
                Some(after_comma) => *rest = after_comma,
                None if rest.is_empty() || rest.starts_with(BLANK) => break,
                None => return Err(BadLineCause::Unexpected(excerpt(rest), "a closing quote")),
            }
        }
        // Of two fields with one key the later counts, as in InfluxDB.
        let key = |field: &(Range<usize>, FieldValue)| &self.unescaped[field.0.clone()];
        self.fields.sort_unstable_by(|a, b| key(a).cmp(key(b)).then(b.0.start.cmp(&a.0.start)));
        self.fields.dedup_by(|a, b| key(a) == key(b));
        for field in &self.fields {
            let value_type = match field.1 {
                FieldValue::Number(number) => number.value_type(),
                FieldValue::Text(_) => crate::ValueType::Text,
            };
            self.series.field(key(field), value_type);
        }
        Ok(())
    }

    fn take_key(&mut self, rest: &mut &str, what: &'static str) -> Result<Range<usize>, BadLineCause> {
        let key = self.take_word(rest, true);
        *rest = rest
            .strip_prefix('=')
            .ok_or_else(|| BadLineCause::NoEquals(what, excerpt(&self.unescaped[key.clone()])))?;
        Ok(key)
    }

    /// Unescapes up to a blank or a comma, or with `equals_ends` an `=`. A backslash escapes only
    /// those characters, and is otherwise itself.
    fn take_word(&mut self, rest: &mut &str, equals_ends: bool) -> Range<usize> {
        let escapable = |byte: u8| matches!(byte, b' ' | b',') || (equals_ends && byte == b'=');
        let start = self.unescaped.len();
        loop {
            let end = rest.bytes().position(|byte| escapable(byte) || byte == b'\t').unwrap_or(rest.len());
            let (word, after) = rest.split_at(end);
            match (word.strip_suffix('\\'), after.bytes().next()) {
                (Some(word), Some(escaped)) if escapable(escaped) => {
                    self.unescaped.push_str(word);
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

    fn take_value(&mut self, rest: &mut &str, key: Range<usize>) -> Result<FieldValue, BadLineCause> {
        if let Some(quoted) = rest.strip_prefix('"') {
            *rest = quoted;
            let text = self.take_quoted(rest);
            return text
                .map(FieldValue::Text)
                .ok_or_else(|| BadLineCause::UnclosedQuote(excerpt(&self.unescaped[key])));
        }
        let value;
        (value, *rest) = rest.split_at(rest.find([' ', '\t', ',']).unwrap_or(rest.len()));
        let refuse = |fault| BadLineCause::Value { key: excerpt(&self.unescaped[key]), value: excerpt(value), fault };
        parse_number(value).map(FieldValue::Number).map_err(refuse)
    }

    fn take_quoted(&mut self, rest: &mut &str) -> Option<Range<usize>> {
        let start = self.unescaped.len();
        loop {
            let (plain, after) = rest.split_at(memchr::memchr2(b'"', b'\\', rest.as_bytes())?);
            self.unescaped.push_str(plain);
            let (meaning, length) = match after.as_bytes() {
                [b'"', ..] => {
                    *rest = &after[1..];
                    return Some(start..self.unescaped.len());
                }
                [_, b'"', ..] => ('"', 2),
                [_, b'\\', ..] => ('\\', 2),
                [_, b'n', ..] => ('\n', 2),
                [_, b'r', ..] => ('\r', 2),
                [_, b't', ..] => ('\t', 2),
                _ => ('\\', 1),
            };
            self.unescaped.push(meaning);
            *rest = &after[length..];
        }
    }
}

/// Reads what follows the fields: a timestamp and a comment, both optional.
fn parse_tail(tail: &str, precision: Option<Precision>) -> Result<Option<i64>, BadLineCause> {
    let mut words = tail.split_whitespace().take_while(|word| !word.starts_with('#'));
    let Some(word) = words.next() else { return Ok(None) };
    let time = parse_timestamp(word, precision).ok_or_else(|| BadLineCause::Timestamp(excerpt(word)))?;
    match words.next() {
        Some(extra) => Err(BadLineCause::Unexpected(excerpt(extra), "the timestamp")),
        None => Ok(Some(time)),
    }
}
