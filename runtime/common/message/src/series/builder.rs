//! Assembles a series from its parts. This is the only place where the text of a series is validated.
//!
//! A *series* is a message's name, tags, meta (tags that sinks usually leave out), field names and field types. Its
//! *packed* form is one string, in which a *divider* byte starts each tag, meta entry and field.

use std::ops::Range;

use super::{FIELD_DIVIDER, MAX_ENTRIES, META_DIVIDER, Series, TAG_DIVIDER, VALUE_DIVIDER, code_of_type};
use crate::ValueType;

/// The reason why a [`SeriesBuilder`] refuses to build a series.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidSeries {
    /// The name, a key or a value is text that line protocol can't carry.
    #[error("{place} {fault}")]
    Text {
        /// The part of the series that is invalid, such as `the value of tag "rack"`.
        place: String,
        /// The fault of that part, such as `is empty`.
        fault: &'static str,
    },
    /// The series has no field.
    #[error("there is no field")]
    NoField,
    /// The series has more than [`MAX_ENTRIES`] tags, meta entries or fields. The string says which of them.
    #[error("there are more than {MAX_ENTRIES} {0}")]
    TooMany(&'static str),
}

/// A tag, meta entry or field in a [`SeriesBuilder`]. The ranges are bytes in the builder's `text`.
#[derive(Clone, Debug)]
struct SeriesBuilderEntry {
    /// The divider of the entry's section, which tells tags, meta entries and fields apart.
    section: u8,
    key: Range<usize>,
    value: Range<usize>,
}

/// A builder that assembles and validates a [`Series`]. Of two entries with the same key, the later one counts.
///
/// A builder that is reused doesn't allocate.
#[derive(Clone, Debug, Default)]
pub struct SeriesBuilder {
    /// Every name, key and value that the builder was given since the last start, one after the other.
    text: String,
    /// The bytes of the current name in `text`.
    name: Range<usize>,
    entries: Vec<SeriesBuilderEntry>,
    /// The buffer for the result of [`Self::pack`].
    packed: String,
}

impl SeriesBuilder {
    /// Returns a builder for a series called `name`.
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
        // The packed form is copied in one piece, and the name and the entries then point into the copy.
        self.start(series.packed());
        let end = self.text.len();
        let mut dividers = self.text.bytes().enumerate().filter(|&(_, byte)| byte <= VALUE_DIVIDER).peekable();
        self.name = 0..dividers.peek().map_or(end, |&(position, _)| position);

        // Each entry has two dividers: one before its key, and one before its value.
        while let (Some((before_key, section)), Some((before_value, _))) = (dividers.next(), dividers.next()) {
            let value_end = dividers.peek().map_or(end, |&(position, _)| position);
            let key = before_key + 1..before_value;
            let value = before_value + 1..value_end;
            self.entries.push(SeriesBuilderEntry { section, key, value });
        }
        self
    }

    /// Changes the name.
    pub fn rename(&mut self, name: &str) -> &mut Self {
        self.name = self.append_text(name);
        self
    }

    /// Sets a tag.
    pub fn tag(&mut self, key: &str, value: &str) -> &mut Self {
        self.set(TAG_DIVIDER, key, value)
    }

    /// Sets a meta entry.
    pub fn meta(&mut self, key: &str, value: &str) -> &mut Self {
        self.set(META_DIVIDER, key, value)
    }

    /// Sets the type of a field.
    pub fn field(&mut self, key: &str, value_type: ValueType) -> &mut Self {
        self.set(FIELD_DIVIDER, key, code_of_type(value_type))
    }

    /// Removes the tag `key`, if the builder has one.
    pub fn remove_tag(&mut self, key: &str) -> &mut Self {
        self.remove(TAG_DIVIDER, key)
    }

    /// Removes the meta entry `key`, if the builder has one.
    pub fn remove_meta(&mut self, key: &str) -> &mut Self {
        self.remove(META_DIVIDER, key)
    }

    /// Removes all fields.
    pub fn clear_fields(&mut self) -> &mut Self {
        self.entries.retain(|entry| entry.section != FIELD_DIVIDER);
        self
    }

    /// Validates and returns the series. The builder keeps its content.
    pub fn build(&mut self) -> Result<Series, InvalidSeries> {
        self.pack().map(Series::from_packed)
    }

    /// Validates the series and returns its packed form, without allocating a [`Series`].
    pub(crate) fn pack(&mut self) -> Result<&str, InvalidSeries> {
        let Self { text, name, entries, packed } = self;
        let name = &text[name.clone()];
        check_name(name)?;

        // Of entries with the same key, the later one lies later in `text`. It sorts first, so `dedup_by` keeps it.
        let sort_key = |entry: &SeriesBuilderEntry| (entry.section, &text.as_bytes()[entry.key.clone()]);
        entries.sort_unstable_by(|a, b| sort_key(a).cmp(&sort_key(b)).then(b.key.start.cmp(&a.key.start)));
        entries.dedup_by(|a, b| sort_key(a) == sort_key(b));
        check_counts(entries)?;

        packed.clear();
        packed.push_str(name);
        for entry in entries.iter() {
            let key = &text[entry.key.clone()];
            let value = &text[entry.value.clone()];
            check_entry(entry.section, key, value)?;
            packed.push(entry.section.into());
            packed.push_str(key);
            packed.push(VALUE_DIVIDER.into());
            packed.push_str(value);
        }
        Ok(packed)
    }

    /// Appends `text` to the builder's text, and returns its range there.
    fn append_text(&mut self, text: &str) -> Range<usize> {
        let start = self.text.len();
        self.text.push_str(text);
        start..self.text.len()
    }

    fn set(&mut self, section: u8, key: &str, value: &str) -> &mut Self {
        let key = self.append_text(key);
        let value = self.append_text(value);
        self.entries.push(SeriesBuilderEntry { section, key, value });
        self
    }

    fn remove(&mut self, section: u8, key: &str) -> &mut Self {
        self.entries.retain(|entry| entry.section != section || self.text[entry.key.clone()] != *key);
        self
    }
}

/// Returns the reason why line protocol can't carry `text` as a name, key or value, or `None` if it can.
fn text_fault(text: &str) -> Option<&'static str> {
    // Unlike `any`, this has no early exit, so the compiler vectorises the loop.
    let has_control = text.bytes().fold(false, |found, byte| found | byte.is_ascii_control());
    if text.is_empty() {
        Some("is empty")
    } else if has_control {
        Some("holds a control character")
    } else if text.ends_with('\\') {
        Some("ends in a backslash")
    } else {
        None
    }
}

fn check_name(name: &str) -> Result<(), InvalidSeries> {
    let fault = match text_fault(name) {
        Some(fault) => fault,
        // A reader would take the line for a comment, or skip the mark.
        None if name.starts_with(['#', '\u{feff}']) => "starts with '#' or a byte-order mark",
        None => return Ok(()),
    };
    Err(InvalidSeries::Text { place: "the name".into(), fault })
}

/// Checks that the sorted `entries` have a field, and that no section has too many entries.
fn check_counts(entries: &[SeriesBuilderEntry]) -> Result<(), InvalidSeries> {
    if entries.last().is_none_or(|last| last.section != FIELD_DIVIDER) {
        return Err(InvalidSeries::NoField);
    }
    if entries.len() > MAX_ENTRIES {
        for (section, plural) in [(TAG_DIVIDER, "tags"), (META_DIVIDER, "meta entries"), (FIELD_DIVIDER, "fields")] {
            if entries.iter().filter(|entry| entry.section == section).count() > MAX_ENTRIES {
                return Err(InvalidSeries::TooMany(plural));
            }
        }
    }
    Ok(())
}

fn check_entry(section: u8, key: &str, value: &str) -> Result<(), InvalidSeries> {
    let noun = match section {
        TAG_DIVIDER => "tag",
        META_DIVIDER => "meta",
        _ => "field",
    };
    if let Some(fault) = text_fault(key) {
        return Err(InvalidSeries::Text { place: format!("a {noun} key"), fault });
    }
    if let Some(fault) = text_fault(value) {
        return Err(InvalidSeries::Text { place: format!("the value of {noun} \"{key:.60}\""), fault });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns a builder for a series with the one float field `value`.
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
