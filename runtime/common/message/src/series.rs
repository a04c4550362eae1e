//! The identity of a series, and the one place where its text is validated.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use crate::{MessageKind, ValueType};

/// The most tags that a series may have. The same limit holds for meta and for fields.
pub const MAX_ENTRIES: usize = 1024;

// Valid text has no control characters, so these can divide a series' parts.
const TAG: u8 = 1;
const META: u8 = 2;
const FIELD: u8 = 3;
const VALUE: u8 = 4;

/// Name, tags, meta, field names and field types: all that repeats from message to message.
///
/// A series is valid by construction, so it can always be written as line protocol and read back.
/// It is one shared allocation, with its entries sorted by key, and cheap to clone.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Series(Arc<str>);

impl Series {
    /// The name, which line protocol calls the measurement.
    pub fn name(&self) -> &str {
        split_at_divider(&self.0).0
    }

    /// The tags, sorted by key.
    pub fn tags(&self) -> impl Iterator<Item = (&str, &str)> {
        self.section(TAG)
    }

    /// The meta entries, sorted by key.
    pub fn meta(&self) -> impl Iterator<Item = (&str, &str)> {
        self.section(META)
    }

    /// The fields, sorted by key. There is at least one.
    pub fn fields(&self) -> impl Iterator<Item = (&str, ValueType)> {
        self.section(FIELD).map(|(key, code)| (key, type_of_code(code)))
    }

    /// The value of one tag.
    pub fn tag(&self, key: &str) -> Option<&str> {
        self.tags().find(|tag| tag.0 == key).map(|tag| tag.1)
    }

    /// The value of one meta entry.
    pub fn meta_value(&self, key: &str) -> Option<&str> {
        self.meta().find(|entry| entry.0 == key).map(|entry| entry.1)
    }

    /// The type of the only field, if there is only one and it isn't text.
    pub fn number_type(&self) -> Option<ValueType> {
        let mut fields = self.fields();
        match (fields.next(), fields.next()) {
            (Some((_, only)), None) if only != ValueType::Text => Some(only),
            _ => None,
        }
    }

    /// The kind of message, which follows from the field names.
    pub fn kind(&self) -> MessageKind {
        MessageKind::of(|wanted| self.fields().any(|(key, _)| key == wanted))
    }

    /// The length of the series' text.
    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn packed(&self) -> &str {
        &self.0
    }

    pub(crate) fn from_packed(packed: &str) -> Self {
        Self(packed.into())
    }

    fn section(&self, divider: u8) -> impl Iterator<Item = (&str, &str)> {
        let start = memchr::memchr(divider, self.0.as_bytes()).unwrap_or(self.0.len());
        let mut rest = &self.0[start..];
        std::iter::from_fn(move || {
            let (key, after_key) = split_at_divider(rest.strip_prefix(char::from(divider))?);
            let value;
            (value, rest) = split_at_divider(after_key.get(1..)?);
            Some((key, value))
        })
    }
}

impl fmt::Debug for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self} {:?}", self.fields().collect::<Vec<_>>())
    }
}

/// Name and tags, unescaped, for messages to the operator.
impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        self.tags().try_for_each(|(key, value)| write!(f, ",{key}={value}"))
    }
}

fn split_at_divider(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().position(|byte| byte <= VALUE).unwrap_or(text.len()))
}

fn code_of_type(value_type: ValueType) -> &'static str {
    match value_type {
        ValueType::Float => "f",
        ValueType::Int => "i",
        ValueType::Uint => "u",
        ValueType::Bool => "b",
        ValueType::Text => "t",
    }
}

fn type_of_code(code: &str) -> ValueType {
    match code {
        "f" => ValueType::Float,
        "i" => ValueType::Int,
        "u" => ValueType::Uint,
        "b" => ValueType::Bool,
        _ => ValueType::Text,
    }
}

/// Why a series can't exist.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidSeries {
    /// Text that line protocol can't carry.
    #[error("{place} {fault}")]
    Text {
        /// Which text, such as `the value of tag "rack"`.
        place: String,
        /// What is wrong with it.
        fault: &'static str,
    },
    /// A message needs a field.
    #[error("there is no field")]
    NoField,
    /// More than [`MAX_ENTRIES`] of one kind.
    #[error("there are more than {MAX_ENTRIES} {0}")]
    TooMany(&'static str),
}

fn fault_of(text: &str) -> Option<&'static str> {
    // No early exit, so that the loop is vectorised.
    let control = text.bytes().fold(false, |found, byte| found | byte.is_ascii_control());
    if text.is_empty() {
        Some("is empty")
    } else if control {
        Some("holds a control character")
    } else if text.ends_with('\\') {
        Some("ends in a backslash")
    } else {
        None
    }
}

#[derive(Clone, Debug)]
struct Entry {
    section: u8,
    key: Range<usize>,
    value: Range<usize>,
}

/// Assembles a [`Series`]. Of two entries with the same key, the later one counts.
///
/// A builder that is reused doesn't allocate.
#[derive(Clone, Debug, Default)]
pub struct SeriesBuilder {
    text: String,
    name: Range<usize>,
    entries: Vec<Entry>,
    packed: String,
}

impl SeriesBuilder {
    /// A builder for a series called `name`.
    pub fn new(name: &str) -> Self {
        let mut builder = Self::default();
        builder.start(name);
        builder
    }

    /// Starts over with a series called `name`.
    pub fn start(&mut self, name: &str) -> &mut Self {
        self.text.clear();
        self.entries.clear();
        self.rename(name)
    }

    /// Starts over with a copy of `series`.
    pub fn start_from(&mut self, series: &Series) -> &mut Self {
        self.start(series.packed());
        let mut dividers = (self.text.bytes().enumerate()).filter(|(_, byte)| *byte <= VALUE).peekable();
        let end = self.text.len();
        self.name = 0..dividers.peek().map_or(end, |divider| divider.0);
        while let (Some((start, section)), Some((middle, _))) = (dividers.next(), dividers.next()) {
            let value = middle + 1..dividers.peek().map_or(end, |divider| divider.0);
            self.entries.push(Entry { section, key: start + 1..middle, value });
        }
        self
    }

    /// Changes the name.
    pub fn rename(&mut self, name: &str) -> &mut Self {
        self.name = self.store(name);
        self
    }

    /// Sets a tag.
    pub fn tag(&mut self, key: &str, value: &str) -> &mut Self {
        self.set(TAG, key, value)
    }

    /// Sets a meta entry.
    pub fn meta(&mut self, key: &str, value: &str) -> &mut Self {
        self.set(META, key, value)
    }

    /// Sets a field.
    pub fn field(&mut self, key: &str, value_type: ValueType) -> &mut Self {
        self.set(FIELD, key, code_of_type(value_type))
    }

    /// Removes a tag, if it is there.
    pub fn remove_tag(&mut self, key: &str) -> &mut Self {
        self.remove(TAG, key)
    }

    /// Removes a meta entry, if it is there.
    pub fn remove_meta(&mut self, key: &str) -> &mut Self {
        self.remove(META, key)
    }

    /// Removes all fields.
    pub fn clear_fields(&mut self) -> &mut Self {
        self.entries.retain(|entry| entry.section != FIELD);
        self
    }

    /// Validates and returns the series.
    pub fn build(&mut self) -> Result<Series, InvalidSeries> {
        self.pack().map(Series::from_packed)
    }

    /// Validates the series and returns its canonical text.
    pub(crate) fn pack(&mut self) -> Result<&str, InvalidSeries> {
        let Self { text, name, entries, packed } = self;
        let name = &text[name.clone()];
        // A reader would take these for a comment and a byte-order mark.
        let misread = name.starts_with(['#', '\u{feff}']).then_some("starts with '#' or a byte-order mark");
        if let Some(fault) = fault_of(name).or(misread) {
            return Err(InvalidSeries::Text { place: "the name".into(), fault });
        }
        let identity = |entry: &Entry| (entry.section, &text.as_bytes()[entry.key.clone()]);
        // Later entries lie later in `text`, and come first here so that they survive.
        entries.sort_unstable_by(|a, b| identity(a).cmp(&identity(b)).then(b.key.start.cmp(&a.key.start)));
        entries.dedup_by(|a, b| identity(a) == identity(b));
        check_counts(entries)?;

        packed.clear();
        packed.push_str(name);
        for entry in entries.iter() {
            let key = &text[entry.key.clone()];
            let value = &text[entry.value.clone()];
            check_entry(entry.section, key, value)?;
            packed.push(entry.section.into());
            packed.push_str(key);
            packed.push(VALUE.into());
            packed.push_str(value);
        }
        Ok(packed)
    }

    fn store(&mut self, text: &str) -> Range<usize> {
        let start = self.text.len();
        self.text.push_str(text);
        start..self.text.len()
    }

    fn set(&mut self, section: u8, key: &str, value: &str) -> &mut Self {
        let key = self.store(key);
        let value = self.store(value);
        self.entries.push(Entry { section, key, value });
        self
    }

    fn remove(&mut self, section: u8, key: &str) -> &mut Self {
        self.entries.retain(|entry| entry.section != section || self.text[entry.key.clone()] != *key);
        self
    }
}

fn check_counts(entries: &[Entry]) -> Result<(), InvalidSeries> {
    if entries.last().is_none_or(|last| last.section != FIELD) {
        return Err(InvalidSeries::NoField);
    }
    if entries.len() > MAX_ENTRIES {
        for (section, what) in [(TAG, "tags"), (META, "meta entries"), (FIELD, "fields")] {
            if entries.iter().filter(|entry| entry.section == section).count() > MAX_ENTRIES {
                return Err(InvalidSeries::TooMany(what));
            }
        }
    }
    Ok(())
}

fn check_entry(section: u8, key: &str, value: &str) -> Result<(), InvalidSeries> {
    let what = match section {
        TAG => "tag",
        META => "meta",
        _ => "field",
    };
    let (place, fault) = match (fault_of(key), fault_of(value)) {
        (None, None) => return Ok(()),
        (Some(fault), _) => (format!("a {what} key"), fault),
        (None, Some(fault)) => (format!("the value of {what} \"{key:.60}\""), fault),
    };
    Err(InvalidSeries::Text { place, fault })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn metric(name: &str) -> SeriesBuilder {
        let mut builder = SeriesBuilder::new(name);
        builder.field("value", ValueType::Float);
        builder
    }

    #[test]
    fn entries_are_sorted_and_the_later_one_wins() {
        let series = metric("x").tag("b", "1").meta("b", "m").tag("a", "2").tag("b", "3").build().unwrap();
        assert_eq!(series.tags().collect::<Vec<_>>(), [("a", "2"), ("b", "3")]);
        assert_eq!(series.meta().collect::<Vec<_>>(), [("b", "m")]);
        assert_eq!(series.number_type(), Some(ValueType::Float));
    }

    #[test]
    fn a_copy_can_be_edited() {
        let series = metric("x").tag("a", "1").tag("b", "2").meta("unit", "W").build().unwrap();
        let mut builder = SeriesBuilder::default();
        assert_eq!(builder.start_from(&series).build().unwrap(), series);
        builder.start_from(&series).rename("y").remove_tag("a").tag("b", "3").remove_meta("unit");
        assert_eq!(builder.build().unwrap(), metric("y").tag("b", "3").build().unwrap());
    }

    #[test]
    fn text_that_would_not_read_back_is_refused() {
        let error = |builder: &mut SeriesBuilder| builder.build().unwrap_err().to_string();
        assert_eq!(error(&mut metric("")), "the name is empty");
        assert_eq!(error(&mut metric("#x")), "the name starts with '#' or a byte-order mark");
        assert_eq!(error(metric("x").tag("a", "")), "the value of tag \"a\" is empty");
        assert_eq!(error(metric("x").tag("a", "c:\\")), "the value of tag \"a\" ends in a backslash");
        assert_eq!(error(metric("x").meta("a\n", "1")), "a meta key holds a control character");
        assert_eq!(error(metric("x").clear_fields()), "there is no field");
    }
}
