//! Adds constructors and accessors to the generated types for series and messages.

use crate::{Edit, Field, FieldType, Label, Message, Number, Series, Value, ValueType};

impl Label {
    /// Creates a tag or a meta entry.
    pub fn new(key: impl Into<String>, value: impl Into<String>) -> Self {
        Self { key: key.into(), value: value.into() }
    }
}

/// Implements the methods for tags and meta, which series and messages have in common.
macro_rules! impl_label_methods {
    ($type:ty) => {
        impl $type {
            /// Returns the value of a tag.
            pub fn tag(&self, key: &str) -> Option<&str> {
                find_label(&self.tags, key)
            }

            /// Returns the value of a meta entry.
            pub fn meta(&self, key: &str) -> Option<&str> {
                find_label(&self.meta, key)
            }

            /// Sets a tag.
            #[must_use]
            pub fn with_tag(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
                self.tags.push(Label::new(key, value));
                self
            }

            /// Sets a meta entry.
            #[must_use]
            pub fn with_meta(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
                self.meta.push(Label::new(key, value));
                self
            }
        }
    };
}

impl_label_methods!(Series);
impl_label_methods!(Message);

/// Returns the value under `key`. Setting a label appends it, so the last one with a key counts.
fn find_label<'a>(labels: &'a [Label], key: &str) -> Option<&'a str> {
    labels.iter().rfind(|label| label.key == key).map(|label| label.value.as_str())
}

impl Series {
    /// Creates a series with the one field `value`.
    pub fn metric(name: impl Into<String>, value_type: ValueType) -> Self {
        let fields = vec![FieldType { key: "value".into(), value_type }];
        Self { name: name.into(), tags: Vec::new(), meta: Vec::new(), fields }
    }

    /// Returns the type of the only field, if there is only one and it isn't text.
    pub fn number_type(&self) -> Option<ValueType> {
        match &self.fields[..] {
            [only] if only.value_type != ValueType::Text => Some(only.value_type),
            _ => None,
        }
    }
}

impl Message {
    /// Creates a message with the one field `value`. `time` is in nanoseconds since 1970.
    pub fn metric(name: impl Into<String>, value: impl Into<Value>, time: i64) -> Self {
        let fields = vec![Field { key: "value".into(), value: value.into() }];
        Self { name: name.into(), tags: Vec::new(), meta: Vec::new(), fields, time }
    }

    /// Creates an event, whose field `event` has `text`. `time` is in nanoseconds since 1970.
    pub fn event(name: impl Into<String>, text: impl Into<String>, time: i64) -> Self {
        let fields = vec![Field { key: "event".into(), value: Value::Text(text.into()) }];
        Self { name: name.into(), tags: Vec::new(), meta: Vec::new(), fields, time }
    }

    /// Addresses the message to the sinks with these names, so that no other sink gets it.
    #[must_use]
    pub fn addressed_to(self, sinks: &[impl AsRef<str>]) -> Self {
        let names: Vec<&str> = sinks.iter().map(AsRef::as_ref).collect();
        self.with_meta("ccrt.notify", names.join(","))
    }

    /// Returns the value of a field.
    pub fn field(&self, key: &str) -> Option<&Value> {
        self.fields.iter().rfind(|field| field.key == key).map(|field| &field.value)
    }

    /// Sets a field.
    #[must_use]
    pub fn with_field(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        self.fields.push(Field { key: key.into(), value: value.into() });
        self
    }

    /// Returns the field `value`, if there is one and it isn't text.
    pub fn value(&self) -> Option<Number> {
        self.field("value")?.number()
    }
}

impl Value {
    /// Returns the value as a number, unless it is text.
    pub fn number(&self) -> Option<Number> {
        match *self {
            Self::Float(value) => Some(Number::Float(value)),
            Self::Int(value) => Some(Number::Int(value)),
            Self::Uint(value) => Some(Number::Uint(value)),
            Self::Boolean(value) => Some(Number::Boolean(value)),
            Self::Text(_) => None,
        }
    }
}

impl<N: Into<Number>> From<N> for Value {
    fn from(number: N) -> Self {
        match number.into() {
            Number::Float(value) => Self::Float(value),
            Number::Int(value) => Self::Int(value),
            Number::Uint(value) => Self::Uint(value),
            Number::Boolean(value) => Self::Boolean(value),
        }
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl Edit {
    /// Returns the edit that sets a tag.
    pub fn tag(key: impl Into<String>, value: impl Into<String>) -> Self {
        Self::SetTag(Label::new(key, value))
    }

    /// Returns the edit that sets a meta entry.
    pub fn meta(key: impl Into<String>, value: impl Into<String>) -> Self {
        Self::SetMeta(Label::new(key, value))
    }

    /// Returns the edit that gives a series the one field `value`, of this type.
    pub fn value_type(value_type: ValueType) -> Self {
        Self::SetField(FieldType { key: "value".into(), value_type })
    }
}
