//! Between our types and the WIT's. Whatever comes from a guest is validated here.

use ccrt_message::line_protocol::MAX_LINE_BYTES;
use ccrt_message::{Message, Number, Series, SeriesBuilder, Value, ValueRef, ValueType};

use crate::bindings::types as wit;

/// The meta key of a message that a guest changed and then dropped.
const DROPPED: &str = "ccrt.dropped";

fn labels_to_wit<'a>(labels: impl Iterator<Item = (&'a str, &'a str)>) -> Vec<wit::Label> {
    labels.map(|(key, value)| wit::Label { key: key.into(), value: value.into() }).collect()
}

pub(crate) fn series_to_wit(series: &Series) -> wit::Series {
    let field =
        |(key, value_type): (&str, ValueType)| wit::FieldType { key: key.into(), value_type: value_type.into() };
    let tags = labels_to_wit(series.tags());
    let meta = labels_to_wit(series.meta());
    wit::Series { name: series.name().into(), tags, meta, fields: series.fields().map(field).collect() }
}

pub(crate) fn message_to_wit<'a>(
    series: &Series,
    values: impl Iterator<Item = ValueRef<'a>>,
    time: i64,
) -> wit::Message {
    let field = |((key, _), value): ((&str, _), ValueRef<'_>)| {
        let value = match value {
            ValueRef::Number(Number::Float(value)) => wit::Value::Float(value),
            ValueRef::Number(Number::Int(value)) => wit::Value::Int(value),
            ValueRef::Number(Number::Uint(value)) => wit::Value::Uint(value),
            ValueRef::Number(Number::Bool(value)) => wit::Value::Boolean(value),
            ValueRef::Text(text) => wit::Value::Text(text.into()),
        };
        wit::Field { key: key.into(), value }
    };
    let tags = labels_to_wit(series.tags());
    let meta = labels_to_wit(series.meta());
    wit::Message {
        name: series.name().into(),
        tags,
        meta,
        fields: series.fields().zip(values).map(field).collect(),
        time,
    }
}

/// What a guest made, and whether it marked that as dropped.
pub(crate) struct Made<T> {
    pub(crate) made: T,
    pub(crate) dropped: bool,
}

/// Builds series and messages from what guests return. Errors complete "it failed: ...".
#[derive(Default)]
pub(crate) struct Importer(SeriesBuilder);

impl Importer {
    pub(crate) fn series(&mut self, series: &wit::Series) -> Result<Made<Series>, String> {
        let dropped = self.start(&series.name, &series.tags, &series.meta);
        for field in &series.fields {
            self.0.field(&field.key, field.value_type.into());
        }
        self.build(dropped)
    }

    pub(crate) fn edited(&mut self, parent: &Series, edits: &[wit::Edit]) -> Result<Made<Series>, String> {
        let builder = self.0.start_from(parent);
        let mut dropped = false;
        // Each removal scans the series, and the deadline can't interrupt the host.
        if edits.len() > 4 * ccrt_message::MAX_ENTRIES {
            return Err("there are too many edits".into());
        }
        for edit in edits {
            match edit {
                wit::Edit::Rename(name) => builder.rename(name),
                wit::Edit::SetTag(tag) => builder.tag(&tag.key, &tag.value),
                wit::Edit::RemoveTag(key) => builder.remove_tag(key),
                wit::Edit::SetMeta(entry) if entry.key == DROPPED => {
                    dropped = true;
                    continue;
                }
                wit::Edit::SetMeta(entry) => builder.meta(&entry.key, &entry.value),
                wit::Edit::RemoveMeta(key) => builder.remove_meta(key),
                wit::Edit::SetField(field)
                    if parent.number_type().is_some() && field.value_type != wit::ValueType::Text =>
                {
                    builder.clear_fields().field(&field.key, field.value_type.into())
                }
                wit::Edit::SetField(_) => return Err("set-field is from one number to another".into()),
            };
        }
        self.build(dropped)
    }

    pub(crate) fn message(&mut self, message: wit::Message) -> Result<Made<Message>, String> {
        let dropped = self.start(&message.name, &message.tags, &message.meta);
        let field = |wit::Field { key, value }| match value {
            wit::Value::Float(value) if !value.is_finite() => {
                Err(format!("the value of field \"{key:.60}\" isn't finite"))
            }
            wit::Value::Float(value) => Ok((key, Value::Number(Number::Float(value)))),
            wit::Value::Int(value) => Ok((key, Value::Number(Number::Int(value)))),
            wit::Value::Uint(value) => Ok((key, Value::Number(Number::Uint(value)))),
            wit::Value::Boolean(value) => Ok((key, Value::Number(Number::Bool(value)))),
            wit::Value::Text(text) => Ok((key, Value::Text(text))),
        };
        let fields = message.fields.into_iter().map(field).collect::<Result<_, _>>()?;
        let made = Message::with_fields(&mut self.0, fields, message.time).map_err(|invalid| invalid.to_string())?;
        check_size(made.size()).map(|()| Made { made, dropped })
    }

    fn start(&mut self, name: &str, tags: &[wit::Label], meta: &[wit::Label]) -> bool {
        self.0.start(name);
        tags.iter().fold(&mut self.0, |builder, tag| builder.tag(&tag.key, &tag.value));
        let kept = meta.iter().filter(|entry| entry.key != DROPPED);
        kept.fold(&mut self.0, |builder, entry| builder.meta(&entry.key, &entry.value));
        meta.iter().any(|entry| entry.key == DROPPED)
    }

    fn build(&mut self, dropped: bool) -> Result<Made<Series>, String> {
        let made = self.0.build().map_err(|invalid| invalid.to_string())?;
        check_size(made.size()).map(|()| Made { made, dropped })
    }
}

fn check_size(size: usize) -> Result<(), String> {
    if size > MAX_LINE_BYTES { Err(format!("its line would be longer than {MAX_LINE_BYTES} bytes")) } else { Ok(()) }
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

    /// The number of rows, unless the columns differ in length.
    pub(crate) fn length(&self) -> Option<usize> {
        Some(self.ids.len()).filter(|&length| length == self.times.len() && length == self.values.len())
    }
}
