//! Turns the rows of a batch into lines.
//!
//! A line's *key* is its text up to the first value. The series table *retires* a series by forgetting it and
//! freeing its id. A series' *template* is the same series without its host name.

use std::borrow::Cow;

use super::numbers::write_number;
use super::text_cache::SeriesTextCache;
use super::{HOST_TAG_START, MAX_LINE_BYTES, MetaAsTags, Precision, WriteOptions};
use crate::{Batch, HOST_TAG, MAX_ENTRIES, Row, RowValues, Series, SeriesId, SeriesTable, ValueRef};

/// A writer that turns batches into line protocol, with tags and fields sorted by key.
///
/// The writer caches text by series id, so it must always be used with the same [`SeriesTable`], and be told which ids
/// that table [retires](Self::retire).
#[derive(Debug, Default)]
pub struct LineWriter {
    options: WriteOptions,
    /// The key of each template, from which the keys of its series are made.
    keys: SeriesTextCache<HostPlacement>,
    /// The end of the previous line. The next line usually has the same time, and reuses it.
    suffix: TimestampSuffix,
    /// The key of the meta entry whose series are left out, if there is one.
    left_out_meta_key: Option<&'static str>,
}

/// The way in which a series' host name enters the cached key of its template.
#[derive(Clone, Copy, Debug, Default)]
enum HostPlacement {
    /// The cached key has [`HOST_TAG_START`] just before this offset, where the name goes.
    At(u32),
    /// The name is left out, because a meta entry is written as that tag.
    #[default]
    Replaced,
    /// A line with the name would have too many tags to be read back.
    NoRoom,
}

/// The cached end of a line (a space, the timestamp and a line feed), which lines with the same time share.
#[derive(Debug, Default)]
struct TimestampSuffix {
    /// The time that `text` stands for, in nanoseconds since 1970. `None` means that no line has been written.
    time: Option<i64>,
    /// The bytes of the suffix. The longest timestamp has 20 characters.
    text: [u8; 24],
    /// The number of bytes of `text` that are in use.
    length: usize,
}

impl LineWriter {
    /// Returns a writer that knows no series yet.
    pub fn new(options: WriteOptions) -> Self {
        Self { options, ..Self::default() }
    }

    /// Makes a new writer leave out every series that has the meta entry `key`. That costs the other series nothing.
    pub fn leaving_out_meta_key(self, key: &'static str) -> Self {
        Self { left_out_meta_key: Some(key), ..self }
    }

    /// Appends one line for each message to `out`, and returns the number of messages that it leaves out.
    ///
    /// A message is left out if it wouldn't read back: a float isn't finite, or the line is beyond the limits.
    pub fn write(&mut self, batch: &Batch, table: &SeriesTable, out: &mut Vec<u8>) -> usize {
        let mut left_out = 0;
        self.write_or_else(batch, table, out, &mut |_, _| left_out += 1);
        left_out
    }

    /// Works like [`write`](Self::write), and calls `on_left_out` in the place of each message that it leaves out.
    ///
    /// This isn't generic, so that the loop is compiled once, and in the crate whose helpers it inlines.
    pub fn write_or_else(
        &mut self,
        batch: &Batch,
        table: &SeriesTable,
        out: &mut Vec<u8>,
        on_left_out: &mut dyn FnMut(Row, &mut Vec<u8>),
    ) {
        // Rules that depend on values upset the order of the series, so the keys aren't read from front to back.
        // Loading them in a tight loop first lets their cache misses overlap.
        for row in batch.rows() {
            self.keys.prefetch(table.template(row.series));
        }
        for row in batch.rows() {
            if !self.write_whole_row(row, batch, table, out) {
                on_left_out(row, out);
            }
        }
    }

    /// Writes `rows`, which belong to `batch`, like [`write`](Self::write).
    #[inline]
    pub fn write_rows(
        &mut self,
        rows: impl Iterator<Item = Row>,
        batch: &Batch,
        table: &SeriesTable,
        out: &mut Vec<u8>,
    ) -> usize {
        let mut left_out = 0;
        for row in rows {
            if !self.write_whole_row(row, batch, table, out) {
                left_out += 1;
            }
        }
        left_out
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, ids: &[SeriesId]) {
        for &id in ids {
            self.keys.remove(id);
        }
    }

    /// Appends the line of one row, or returns `false` and appends nothing.
    #[inline(always)]
    fn write_whole_row(&mut self, row: Row, batch: &Batch, table: &SeriesTable, out: &mut Vec<u8>) -> bool {
        let start = out.len();
        let is_written = self.write_row(row, batch, table, out) && out.len() - start <= MAX_LINE_BYTES + 1;
        if !is_written {
            out.truncate(start);
        }
        is_written
    }

    /// Appends the line of one row. Returns `false` if the row can't be written, and then leaves part of a line.
    #[inline(always)]
    fn write_row(&mut self, row: Row, batch: &Batch, table: &SeriesTable, out: &mut Vec<u8>) -> bool {
        if !self.write_key(row.series, table, out) {
            return false;
        }

        match row.values {
            RowValues::Number(number) if number.is_finite() => write_number(number, out),
            other => {
                if !write_values(table.without_host(row.series), batch.values(other), out) {
                    return false;
                }
            }
        }

        if self.suffix.time != Some(row.time) {
            self.suffix.set(row.time, self.options.precision);
        }
        // A copy of a fixed size needs no call of `memcpy`, so the whole array is copied and the excess is cut.
        out.extend_from_slice(&self.suffix.text);
        out.truncate(out.len() - (self.suffix.text.len() - self.suffix.length));
        true
    }

    /// Writes a line up to its first value. Returns `false` if the line would have too many tags to be read back.
    #[inline(always)]
    fn write_key(&mut self, series: SeriesId, table: &SeriesTable, out: &mut Vec<u8>) -> bool {
        let (template, host) = match table.parts(series) {
            Some((template, host)) => (template, Some(host)),
            None => (series, None),
        };
        let Some((key, &placement)) = self.keys.get(template) else {
            return self.write_first_key(series, table, out);
        };

        match (placement, host) {
            (HostPlacement::At(offset), Some(host)) => {
                let (before, after) = key.split_at(offset as usize);
                out.extend_from_slice(before);
                if host.is_plain {
                    out.extend_from_slice(host.text.as_bytes());
                } else {
                    write_escaped(&host.text, true, out);
                }
                out.extend_from_slice(after);
            }
            (HostPlacement::At(offset), None) => {
                out.extend_from_slice(&key[..offset as usize - HOST_TAG_START.len()]);
                out.extend_from_slice(&key[offset as usize..]);
            }
            (HostPlacement::Replaced, _) | (HostPlacement::NoRoom, None) => out.extend_from_slice(key),
            (HostPlacement::NoRoom, Some(_)) => return false,
        }
        true
    }

    /// Caches the key of a series' template, and then works like [`write_key`](Self::write_key).
    #[inline(never)]
    fn write_first_key(&mut self, series: SeriesId, table: &SeriesTable, out: &mut Vec<u8>) -> bool {
        if self.left_out_meta_key.is_some_and(|key| table.without_host(series).meta_value(key).is_some()) {
            return false;
        }
        let start = out.len();
        let Some(placement) = write_template_key(table.without_host(series), &self.options.meta, out) else {
            return false;
        };
        self.keys.insert(table.template(series), &[&out[start..]], placement);
        out.truncate(start);
        self.write_key(series, table, out)
    }
}

impl TimestampSuffix {
    fn set(&mut self, time: i64, precision: Precision) {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(time.div_euclid(precision.nanoseconds())).as_bytes();
        self.text[0] = b' ';
        self.text[1..=digits.len()].copy_from_slice(digits);
        self.text[digits.len() + 1] = b'\n';
        self.time = Some(time);
        self.length = digits.len() + 2;
    }
}

/// Writes a template's line up to its first value, and returns where a host name goes, counted from the line's start.
/// Returns `None` if the line would have too many tags to be read back.
fn write_template_key(template: &Series, meta_as_tags: &MetaAsTags, out: &mut Vec<u8>) -> Option<HostPlacement> {
    let tags = tags_to_write(template, meta_as_tags);
    // Prefixed tags are read back as meta, which has a limit of its own.
    let max_tags = if matches!(meta_as_tags, MetaAsTags::Prefixed(_)) { usize::MAX } else { MAX_ENTRIES };
    if tags.len() > max_tags {
        return None;
    }

    let start = out.len();
    // Unlike in keys and tag values, an `=` in the name isn't escaped.
    write_escaped(template.name(), false, out);
    let (before_host, after_host) = tags.split_at(tags.partition_point(|(key, _)| **key < *HOST_TAG));
    for (key, value) in before_host {
        write_tag(key, value, out);
    }
    let placement = if after_host.first().is_some_and(|(key, _)| key == HOST_TAG) {
        HostPlacement::Replaced
    } else if tags.len() == max_tags {
        HostPlacement::NoRoom
    } else {
        out.extend_from_slice(HOST_TAG_START);
        HostPlacement::At((out.len() - start) as u32)
    };
    for (key, value) in after_host {
        write_tag(key, value, out);
    }

    let first_field_key = template.fields().next().map_or("", |(key, _)| key);
    out.push(b' ');
    write_escaped(first_field_key, true, out);
    out.push(b'=');
    Some(placement)
}

/// Returns the tags of `series` and the meta entries that are written as tags, sorted by key.
fn tags_to_write<'a>(series: &'a Series, meta_as_tags: &MetaAsTags) -> Vec<(Cow<'a, str>, &'a str)> {
    // The tags and the meta entries are both sorted by key, so merging them keeps the list sorted.
    let mut merged = Vec::with_capacity(8);
    let mut tags = series.tags().peekable();
    for (meta_key, meta_value) in series.meta() {
        let Some(promoted_key) = tag_key_for_meta(meta_as_tags, meta_key) else { continue };
        while let Some((key, value)) = tags.next_if(|&(key, _)| key <= promoted_key.as_str()) {
            if key != promoted_key {
                merged.push((key.into(), value));
            }
        }
        merged.push((promoted_key.into(), meta_value));
    }
    for (key, value) in tags {
        merged.push((key.into(), value));
    }
    merged
}

/// Returns the key of the tag that the meta entry `key` is written as, or `None` if the entry is left out.
fn tag_key_for_meta(meta_as_tags: &MetaAsTags, key: &str) -> Option<String> {
    match meta_as_tags {
        MetaAsTags::Keys(keys) => keys.iter().find(|wanted| *wanted == key).cloned(),
        MetaAsTags::Prefixed(prefix) => Some(format!("{prefix}{key}")),
    }
}

fn write_tag(key: &str, value: &str, out: &mut Vec<u8>) {
    out.push(b',');
    write_escaped(key, true, out);
    out.push(b'=');
    write_escaped(value, true, out);
}

/// Writes the first field's value, and the further fields with their keys. Returns `false` if a float isn't finite.
///
/// This isn't inlined, so that the loop over numeric rows stays small.
#[inline(never)]
fn write_values<'a>(series: &Series, values: impl Iterator<Item = ValueRef<'a>>, out: &mut Vec<u8>) -> bool {
    for (index, ((key, _), value)) in series.fields().zip(values).enumerate() {
        if index > 0 {
            out.push(b',');
            write_escaped(key, true, out);
            out.push(b'=');
        }
        match value {
            ValueRef::Number(number) if number.is_finite() => write_number(number, out),
            ValueRef::Number(_) => return false,
            ValueRef::Text(text) => write_quoted(text, out),
        }
    }
    true
}

/// Writes `text` with a backslash before each space and comma, and with `escape_equals` before each `=` too.
fn write_escaped(text: &str, escape_equals: bool, out: &mut Vec<u8>) {
    let needs_escape = |&byte: &u8| matches!(byte, b' ' | b',') || (escape_equals && byte == b'=');
    let mut rest = text.as_bytes();
    while let Some(position) = rest.iter().position(needs_escape) {
        out.extend_from_slice(&rest[..position]);
        out.extend_from_slice(&[b'\\', rest[position]]);
        rest = &rest[position + 1..];
    }
    out.extend_from_slice(rest);
}

/// Writes a field's text in quotes, escaped so that it stays on one line.
fn write_quoted(text: &str, out: &mut Vec<u8>) {
    out.push(b'"');
    for byte in text.bytes() {
        match byte {
            b'"' | b'\\' => out.extend_from_slice(&[b'\\', byte]),
            b'\n' => out.extend_from_slice(b"\\n"),
            b'\r' => out.extend_from_slice(b"\\r"),
            b'\t' => out.extend_from_slice(b"\\t"),
            _ => out.push(byte),
        }
    }
    out.push(b'"');
}
