//! The trait for a processor that sees whole messages, although only values and times cross the sandbox.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it. This crate keeps the text of each
//! numeric series, and lends it to the guest for each message. A result with another name or other labels goes out as a
//! sample of a *derived* series, which the host is told about once.

mod cache;
mod changes;
mod export;
mod output;
mod text;

use std::fmt::Display;

use self::changes::{ChangeKind, ChangeList};
pub use self::export::{ViewsExport, WithNumbers, WithoutNumbers};
pub use self::output::ViewOutput;
use self::text::SeriesText;
use crate::{Field, Guest, Label, Message, Number, Value};

/// The trait for a processor that handles one message at a time. It is the simplest kind to write, and a numeric message
/// costs little more than in [`Numbers`](crate::Numbers).
///
/// For state that belongs to a series and ends with it, [`Plan`](crate::Plan) and `Numbers` are the better choice.
pub trait Views: Guest {
    /// Pushes any number of messages in this one's place. If none is pushed, the message is dropped. On an error, nothing
    /// that was pushed counts and the configuration key `on_error` decides what happens to the message.
    fn view(&mut self, message: View, output: &mut ViewOutput) -> Result<(), String>;
}

/// A message whose text is borrowed. The `with_` methods only note a change, so they and `clone` are cheap.
#[derive(Clone, Debug)]
pub struct View<'a> {
    series: &'a SeriesText,
    changes: ChangeList,
    fields: ViewFields<'a>,
    time: i64,
}

/// The fields of a [`View`].
#[derive(Clone, Copy, Debug)]
enum ViewFields<'a> {
    /// The message has one field, which isn't text.
    Number { key: &'a str, number: Number },
    /// The message has text or several fields.
    Other(&'a [Field]),
}

impl View<'_> {
    /// Returns the name.
    #[inline]
    pub fn name(&self) -> &str {
        if self.changes.is_empty() {
            return self.series.name();
        }
        let renaming = self.changes.iter().filter(|change| change.kind == ChangeKind::Rename).last();
        renaming.map_or(self.series.name(), |change| change.value)
    }

    /// Returns the value of a tag.
    pub fn tag(&self, key: &str) -> Option<&str> {
        let original = self.series.tags().find(|&(other, _)| other == key).map(|(_, value)| value);
        self.changes.label_after(original, key, ChangeKind::SetTag, ChangeKind::RemoveTag)
    }

    /// Returns the value of a meta entry.
    pub fn meta(&self, key: &str) -> Option<&str> {
        let original = self.series.meta().find(|&(other, _)| other == key).map(|(_, value)| value);
        self.changes.label_after(original, key, ChangeKind::SetMeta, ChangeKind::RemoveMeta)
    }

    /// Returns a text that stands for the series with which the message came, as a key for the guest's own maps.
    #[inline]
    pub fn series_key(&self) -> &str {
        self.series.key()
    }

    /// Returns a hash of [`series_key`](Self::series_key), which is several times faster as a key for a map. Among a
    /// million series, the chance that any two have the same hash is 1 in 36 million. A sender can craft two that do.
    #[inline]
    pub fn series_hash(&self) -> u64 {
        self.series.key_hash()
    }

    /// Returns the field `value`, if there is one and it isn't text.
    #[inline]
    pub fn value(&self) -> Option<Number> {
        match self.fields {
            ViewFields::Number { key: "value", number } => Some(number),
            ViewFields::Number { .. } => None,
            ViewFields::Other(fields) => fields.iter().find(|field| field.key == "value")?.value.number(),
        }
    }

    /// Returns the value of a field.
    pub fn field(&self, key: &str) -> Option<Value> {
        self.fields().find(|&(other, _)| other == key).map(|(_, value)| value)
    }

    /// Returns the key and the value of each field, sorted by key.
    pub fn fields(&self) -> impl Iterator<Item = (&str, Value)> {
        // One of the two parts is empty. Chaining them gives both variants the same type of iterator.
        let (only, others) = match self.fields {
            ViewFields::Number { key, number } => (Some((key, number.into())), &[][..]),
            ViewFields::Other(fields) => (None, fields),
        };
        only.into_iter().chain(others.iter().map(|field| (field.key.as_str(), field.value.clone())))
    }

    /// Returns the time in nanoseconds since 1970.
    #[inline]
    pub fn time(&self) -> i64 {
        self.time
    }

    /// Changes the name. `format_args!` builds one without allocating.
    #[must_use]
    pub fn with_name(self, name: impl Display) -> Self {
        self.with_change(ChangeKind::Rename, "", name)
    }

    /// Sets a tag.
    #[must_use]
    pub fn with_tag(self, key: &str, value: impl Display) -> Self {
        self.with_change(ChangeKind::SetTag, key, value)
    }

    /// Removes a tag, if the message has it.
    #[must_use]
    pub fn without_tag(self, key: &str) -> Self {
        self.with_change(ChangeKind::RemoveTag, key, "")
    }

    /// Sets a meta entry.
    #[must_use]
    pub fn with_meta(self, key: &str, value: impl Display) -> Self {
        self.with_change(ChangeKind::SetMeta, key, value)
    }

    /// Removes a meta entry, if the message has it.
    #[must_use]
    pub fn without_meta(self, key: &str) -> Self {
        self.with_change(ChangeKind::RemoveMeta, key, "")
    }

    /// Replaces all fields by the one field `value`.
    #[inline]
    #[must_use]
    pub fn with_value(self, value: impl Into<Number>) -> Self {
        Self { fields: ViewFields::Number { key: "value", number: value.into() }, ..self }
    }

    /// Changes the time, which is in nanoseconds since 1970.
    #[inline]
    #[must_use]
    pub fn with_time(self, time: i64) -> Self {
        Self { time, ..self }
    }

    /// Copies the message with all its text, which is slow. The copy can be kept, and changed in any way.
    pub fn to_message(&self) -> Message {
        let mut message = Message {
            name: self.series.name().into(),
            tags: self.series.tags().map(|(key, value)| Label::new(key, value)).collect(),
            meta: self.series.meta().map(|(key, value)| Label::new(key, value)).collect(),
            fields: self.fields().map(|(key, value)| Field { key: key.into(), value }).collect(),
            time: self.time,
        };
        for change in self.changes.iter() {
            change.apply(&mut message);
        }
        message
    }

    #[inline]
    fn with_change(mut self, kind: ChangeKind, key: &str, value: impl Display) -> Self {
        self.changes.push(kind, key, value);
        self
    }
}
