//! Converts between the types of `ccrt_message` and those of the guest interface.
//!
//! Every series and message that comes from a guest (a running WebAssembly module) is validated here. *Meta* entries
//! are a series' labels that are kept apart from its tags, such as its unit.

use ccrt_message::line_protocol::MAX_LINE_BYTES;
use ccrt_message::{MAX_ENTRIES, Message, Number, Series, SeriesBuilder, Value, ValueRef, ValueType};

use crate::bindings::types as wit;

/// The meta key by which a processor says that it has changed a message and then dropped it. The host drops the
/// message, and aggregators see it in its changed form.
const DROPPED_META_KEY: &str = "ccrt.dropped";

/// The most edits in one list. Each removal scans the series, and the deadline can't interrupt the host.
const MAX_EDITS: usize = 4 * MAX_ENTRIES;

pub(crate) fn series_to_wit(series: &Series) -> wit::Series {
    let fields = series.fields().map(|(key, kind)| wit::FieldType { key: key.into(), value_type: kind.into() });
    wit::Series {
        name: series.name().into(),
        tags: labels_to_wit(series.tags()),
        meta: labels_to_wit(series.meta()),
        fields: fields.collect(),
    }
}

/// Returns a whole message for a guest. `values` are in the order of the series' fields.
pub(crate) fn message_to_wit<'a>(
    series: &Series,
    values: impl Iterator<Item = ValueRef<'a>>,
    time: i64,
) -> wit::Message {
    let keys = series.fields().map(|(key, _)| key);
    let fields = keys.zip(values).map(|(key, value)| wit::Field { key: key.into(), value: value_to_wit(value) });
    wit::Message {
        name: series.name().into(),
        tags: labels_to_wit(series.tags()),
        meta: labels_to_wit(series.meta()),
        fields: fields.collect(),
        time,
    }
}

fn labels_to_wit<'a>(labels: impl Iterator<Item = (&'a str, &'a str)>) -> Vec<wit::Label> {
    labels.map(|(key, value)| wit::Label { key: key.into(), value: value.into() }).collect()
}

fn value_to_wit(value: ValueRef<'_>) -> wit::Value {
    match value {
        ValueRef::Number(Number::Float(value)) => wit::Value::Float(value),
        ValueRef::Number(Number::Int(value)) => wit::Value::Int(value),
        ValueRef::Number(Number::Uint(value)) => wit::Value::Uint(value),
        ValueRef::Number(Number::Bool(value)) => wit::Value::Boolean(value),
        ValueRef::Text(text) => wit::Value::Text(text.into()),
    }
}

/// A series that a guest has made, after the host has validated it and converted it to the host's own type.
pub(crate) struct ImportedSeries {
    pub(crate) series: Series,
    /// `true` if the guest gave the series the key [`DROPPED_META_KEY`], which `series` doesn't keep.
    pub(crate) is_dropped: bool,
}

/// A message that a guest has made, after the host has validated it and converted it to the host's own type.
pub(crate) struct ImportedMessage {
    pub(crate) message: Message,
    /// `true` if the guest gave the message the key [`DROPPED_META_KEY`], which `message` doesn't keep.
    pub(crate) is_dropped: bool,
}

/// The converter that validates the series and messages which a guest returns. Each of its errors is a text for
/// the log or for the guest.
#[derive(Default)]
pub(crate) struct GuestOutputImporter {
    /// A builder that is reused, which saves allocations.
    builder: SeriesBuilder,
}

impl GuestOutputImporter {
    pub(crate) fn import_series(&mut self, series: &wit::Series) -> Result<ImportedSeries, String> {
        let is_dropped = self.start_series(&series.name, &series.tags, &series.meta);
        for field in &series.fields {
            self.builder.field(&field.key, field.value_type.into());
        }
        self.finish_series(is_dropped)
    }

    /// Returns `parent` with a guest's `edits` applied in order.
    pub(crate) fn apply_edits(&mut self, parent: &Series, edits: &[wit::Edit]) -> Result<ImportedSeries, String> {
        if edits.len() > MAX_EDITS {
            return Err("there are too many edits".into());
        }

        let builder = self.builder.start_from(parent);
        let mut is_dropped = false;
        for edit in edits {
            match edit {
                wit::Edit::Rename(name) => builder.rename(name),
                wit::Edit::SetTag(tag) => builder.tag(&tag.key, &tag.value),
                wit::Edit::RemoveTag(key) => builder.remove_tag(key),
                wit::Edit::SetMeta(entry) if entry.key == DROPPED_META_KEY => {
                    is_dropped = true;
                    continue;
                }
                wit::Edit::SetMeta(entry) => builder.meta(&entry.key, &entry.value),
                wit::Edit::RemoveMeta(key) => builder.remove_meta(key),
                wit::Edit::SetField(field) => {
                    if parent.number_type().is_none() || field.value_type == wit::ValueType::Text {
                        return Err("set-field is from one number to another".into());
                    }
                    builder.clear_fields().field(&field.key, field.value_type.into())
                }
            };
        }
        self.finish_series(is_dropped)
    }

    pub(crate) fn import_message(&mut self, message: wit::Message) -> Result<ImportedMessage, String> {
        let is_dropped = self.start_series(&message.name, &message.tags, &message.meta);
        let fields = message.fields.into_iter().map(field_from_wit).collect::<Result<_, _>>()?;
        let message =
            Message::with_fields(&mut self.builder, fields, message.time).map_err(|invalid| invalid.to_string())?;
        check_line_size(message.size())?;
        Ok(ImportedMessage { message, is_dropped })
    }

    /// Starts the builder with a name, tags and meta. Returns `true` if the meta marks the series as dropped.
    fn start_series(&mut self, name: &str, tags: &[wit::Label], meta: &[wit::Label]) -> bool {
        self.builder.start(name);
        for tag in tags {
            self.builder.tag(&tag.key, &tag.value);
        }

        let mut is_dropped = false;
        for entry in meta {
            if entry.key == DROPPED_META_KEY {
                is_dropped = true;
            } else {
                self.builder.meta(&entry.key, &entry.value);
            }
        }
        is_dropped
    }

    fn finish_series(&mut self, is_dropped: bool) -> Result<ImportedSeries, String> {
        let series = self.builder.build().map_err(|invalid| invalid.to_string())?;
        check_line_size(series.size())?;
        Ok(ImportedSeries { series, is_dropped })
    }
}

/// Returns the key and the value of a field, and refuses a float that line protocol can't express.
fn field_from_wit(field: wit::Field) -> Result<(String, Value), String> {
    let value = match field.value {
        wit::Value::Float(value) if !value.is_finite() => {
            return Err(format!("the value of field \"{:.60}\" isn't finite", field.key));
        }
        wit::Value::Float(value) => Value::Number(Number::Float(value)),
        wit::Value::Int(value) => Value::Number(Number::Int(value)),
        wit::Value::Uint(value) => Value::Number(Number::Uint(value)),
        wit::Value::Boolean(value) => Value::Number(Number::Bool(value)),
        wit::Value::Text(text) => Value::Text(text),
    };
    Ok((field.key, value))
}

fn check_line_size(bytes: usize) -> Result<(), String> {
    if bytes > MAX_LINE_BYTES {
        return Err(format!("its line would be longer than {MAX_LINE_BYTES} bytes"));
    }
    Ok(())
}

impl From<ValueType> for wit::ValueType {
    fn from(value_type: ValueType) -> Self {
        match value_type {
            ValueType::Float => Self::Float,
            ValueType::Int => Self::Int,
            ValueType::Uint => Self::Uint,
            ValueType::Bool => Self::Boolean,
            ValueType::Text => Self::Text,
        }
    }
}

impl From<wit::ValueType> for ValueType {
    fn from(value_type: wit::ValueType) -> Self {
        match value_type {
            wit::ValueType::Float => Self::Float,
            wit::ValueType::Int => Self::Int,
            wit::ValueType::Uint => Self::Uint,
            wit::ValueType::Boolean => Self::Bool,
            wit::ValueType::Text => Self::Text,
        }
    }
}

impl wit::Columns {
    pub(crate) fn empty() -> Self {
        Self { ids: Vec::new(), times: Vec::new(), values: Vec::new() }
    }

    pub(crate) fn clear(&mut self) {
        self.ids.clear();
        self.times.clear();
        self.values.clear();
    }

    #[inline]
    pub(crate) fn push(&mut self, id: u32, time: i64, value: Number) {
        self.ids.push(id);
        self.times.push(time);
        self.values.push(value.to_bits());
    }

    /// Returns the number of rows, or `None` if a guest has returned columns of different lengths.
    pub(crate) fn row_count(&self) -> Option<usize> {
        let count = self.ids.len();
        if self.times.len() == count && self.values.len() == count { Some(count) } else { None }
    }
}
