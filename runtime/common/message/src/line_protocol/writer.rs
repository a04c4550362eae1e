//! Turns rows into lines.

use super::numbers::write_number;
use super::text_cache::TextCache;
use super::{MAX_LINE_BYTES, Precision};
use crate::{Batch, MAX_ENTRIES, Row, RowValues, Series, SeriesId, SeriesTable, ValueRef};

/// Which meta entries are written as tags. They replace tags with the same key.
#[derive(Clone, Debug)]
pub enum MetaAsTags {
    /// Those with these keys.
    Keys(Vec<String>),
    /// All, with this before their keys.
    Prefixed(String),
}

impl Default for MetaAsTags {
    fn default() -> Self {
        Self::Keys(Vec::new())
    }
}

/// How to write line protocol.
#[derive(Clone, Debug, Default)]
pub struct WriteOptions {
    /// The unit of timestamps. Finer digits are cut off.
    pub precision: Precision,
    /// What becomes of meta.
    pub meta: MetaAsTags,
}

/// Writes line protocol, with tags and fields sorted by key.
#[derive(Debug, Default)]
pub struct LineWriter {
    options: WriteOptions,
    /// Each series' line up to its first value.
    keys: TextCache<()>,
    /// The end of the previous line, which the next one usually shares.
    tail: Tail,
}

#[derive(Debug, Default)]
struct Tail {
    time: Option<i64>,
    text: [u8; 24],
    length: usize,
}

impl LineWriter {
    /// A writer that knows no series yet.
    pub fn new(options: WriteOptions) -> Self {
        Self { options, ..Self::default() }
    }

    /// Appends one line per message. Leaves out those that wouldn't read back (a float that isn't
    /// finite, a line beyond the limits) and returns their number.
    pub fn write(&mut self, batch: &Batch, table: &SeriesTable, out: &mut Vec<u8>) -> usize {
        // Rules that depend on values scatter the series. In a tight loop, their cache misses overlap.
        for row in batch.rows() {
            self.keys.prefetch(row.series);
        }
        self.write_rows(batch.rows(), batch, table, out)
    }

    /// Like [`write`](Self::write), for some of the batch's rows.
    #[inline]
    pub fn write_rows(
        &mut self,
        rows: impl Iterator<Item = Row>,
        batch: &Batch,
        table: &SeriesTable,
        out: &mut Vec<u8>,
    ) -> usize {
        let mut refused = 0;
        for row in rows {
            let start = out.len();
            if !self.write_row(row, batch, table, out) || out.len() - start > MAX_LINE_BYTES + 1 {
                out.truncate(start);
                refused += 1;
            }
        }
        refused
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, ids: &[SeriesId]) {
        for &id in ids.iter() {
            self.keys.remove(id);
        }
    }

    #[inline]
    fn write_row(&mut self, row: Row, batch: &Batch, table: &SeriesTable, out: &mut Vec<u8>) -> bool {
        if let Some((key, ())) = self.keys.get(row.series) {
            out.extend_from_slice(key);
        } else {
            let start = out.len();
            if !write_key(table.get(row.series), &self.options.meta, out) {
                return false;
            }
            self.keys.insert(row.series, &out[start..], ());
        }
        match row.cell {
            RowValues::Number(number) if number.is_finite() => write_number(number, out),
            cell if write_values(table.get(row.series), batch.values(cell), out) => {}
            _ => return false,
        }
        if self.tail.time != Some(row.time) {
            self.tail.set(row.time, self.options.precision);
        }
        // A copy of fixed size needs no call.
        out.extend_from_slice(&self.tail.text);
        out.truncate(out.len() - (self.tail.text.len() - self.tail.length));
        true
    }
}

impl Tail {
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

/// Writes a line up to its first value. Returns false if it has too many tags.
fn write_key(series: &Series, meta: &MetaAsTags, out: &mut Vec<u8>) -> bool {
    write_escaped(series.name(), false, out);
    let promoted = series.meta().filter_map(|(key, value)| match meta {
        MetaAsTags::Keys(keys) => keys.iter().any(|wanted| wanted == key).then(|| (key.to_owned(), value)),
        MetaAsTags::Prefixed(prefix) => Some((format!("{prefix}{key}"), value)),
    });
    let mut tags = series.tags().peekable();
    let mut count = 0;
    let mut write_tag = |(key, value): (&str, &str)| {
        count += 1;
        out.push(b',');
        write_escaped(key, true, out);
        out.push(b'=');
        write_escaped(value, true, out);
    };
    for (key, value) in promoted {
        while let Some(tag) = tags.next_if(|tag| tag.0 <= key.as_str()) {
            if tag.0 != key {
                write_tag(tag);
            }
        }
        write_tag((&key, value));
    }
    tags.for_each(write_tag);
    out.push(b' ');
    write_escaped(series.fields().next().map_or("", |field| field.0), true, out);
    out.push(b'=');
    count <= MAX_ENTRIES || matches!(meta, MetaAsTags::Prefixed(_))
}

/// Writes the first value and the further fields. Returns false if a float isn't finite.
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

fn write_escaped(text: &str, escape_equals: bool, out: &mut Vec<u8>) {
    let mut rest = text.as_bytes();
    while let Some(at) = rest.iter().position(|&byte| matches!(byte, b' ' | b',') || (escape_equals && byte == b'=')) {
        out.extend_from_slice(&rest[..at]);
        out.extend_from_slice(&[b'\\', rest[at]]);
        rest = &rest[at + 1..];
    }
    out.extend_from_slice(rest);
}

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
