//! Conveniences on series and messages.

use crate::{Edit, Field, FieldType, Label, Message, Number, Series, Value, ValueType};

impl Label {
    /// A tag or a meta entry.
    pub fn new(key: impl Into<String>, value: impl Into<String>) -> Self {
        Self { key: key.into(), value: value.into() }
    }
}

macro_rules! labels {
    ($type:ty) => {
        impl $type {
            /// The value of a tag.
            pub fn tag(&self, key: &str) -> Option<&str> {
                find(&self.tags, key)
            }

            /// The value of a meta entry.
            pub fn meta(&self, key: &str) -> Option<&str> {
                find(&self.meta, key)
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

labels!(Series);
labels!(Message);

fn find<'a>(labels: &'a [Label], key: &str) -> Option<&'a str> {
    labels.iter().rfind(|label| label.key == key).map(|label| label.value.as_str())
}

impl Series {
    /// A series with the one field `value`.
    pub fn metric(name: impl Into<String>, value_type: ValueType) -> Self {
        let fields = vec![FieldType { key: "value".into(), value_type }];
        Self { name: name.into(), tags: Vec::new(), meta: Vec::new(), fields }
    }

    /// The type of the only field, if there is only one and it isn't text.
    pub fn number_type(&self) -> Option<ValueType> {
        match &self.fields[..] {
            [only] if only.value_type != ValueType::Text => Some(only.value_type),
            _ => None,
        }
    }
}

impl Message {
    /// A message with the one field `value`.
    pub fn metric(name: impl Into<String>, value: impl Into<Value>, time: i64) -> Self {
        let fields = vec![Field { key: "value".into(), value: value.into() }];
        Self { name: name.into(), tags: Vec::new(), meta: Vec::new(), fields, time }
    }

    /// The value of a field.
    pub fn field(&self, key: &str) -> Option<&Value> {
        self.fields.iter().rfind(|field| field.key == key).map(|field| &field.value)
    }

    /// Sets a field.
    #[must_use]
    pub fn with_field(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        self.fields.push(Field { key: key.into(), value: value.into() });
        self
    }

    /// The field `value`, if it is a number.
    pub fn value(&self) -> Option<Number> {
        self.field("value")?.number()
    }
}

impl Value {
    /// The value, unless it is text.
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
    /// Sets a tag.
    pub fn tag(key: impl Into<String>, value: impl Into<String>) -> Self {
        Self::SetTag(Label::new(key, value))
    }

    /// Sets a meta entry.
    pub fn meta(key: impl Into<String>, value: impl Into<String>) -> Self {
        Self::SetMeta(Label::new(key, value))
    }

    /// Makes the one field `value`, of this type.
    pub fn value_type(value_type: ValueType) -> Self {
        Self::SetField(FieldType { key: "value".into(), value_type })
    }
}
