//! The values that a field can hold.

/// The type of one field of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[expect(missing_docs, reason = "the variants are line protocol's types")]
pub enum ValueType {
    Float,
    Int,
    Uint,
    Bool,
    Text,
}

/// A field's value that isn't text. It fits in 64 bits, so the usual metric sample needs no allocation. A boolean
/// counts as a number.
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(missing_docs, reason = "the variants are line protocol's types")]
pub enum Number {
    Float(f64),
    Int(i64),
    Uint(u64),
    Bool(bool),
}

impl Number {
    /// Reads the result of [`to_bits`](Self::to_bits) as a number of `value_type`. Returns `None` for the type text.
    #[inline]
    pub fn from_bits(value_type: ValueType, bits: u64) -> Option<Self> {
        match value_type {
            ValueType::Float => Some(Self::Float(f64::from_bits(bits))),
            ValueType::Int => Some(Self::Int(bits.cast_signed())),
            ValueType::Uint => Some(Self::Uint(bits)),
            ValueType::Bool => Some(Self::Bool(bits != 0)),
            ValueType::Text => None,
        }
    }

    /// Returns the number's 64 bits without its type, as they are passed to and from WebAssembly modules.
    #[inline]
    pub fn to_bits(self) -> u64 {
        match self {
            Self::Float(value) => value.to_bits(),
            Self::Int(value) => value.cast_unsigned(),
            Self::Uint(value) => value,
            Self::Bool(value) => value.into(),
        }
    }

    /// Returns the number's type.
    #[inline]
    pub fn value_type(self) -> ValueType {
        match self {
            Self::Float(_) => ValueType::Float,
            Self::Int(_) => ValueType::Int,
            Self::Uint(_) => ValueType::Uint,
            Self::Bool(_) => ValueType::Bool,
        }
    }

    /// Returns the nearest float. A boolean becomes 0 or 1.
    pub fn to_f64(self) -> f64 {
        match self {
            Self::Float(value) => value,
            Self::Int(value) => value as f64,
            Self::Uint(value) => value as f64,
            Self::Bool(value) => f64::from(u8::from(value)),
        }
    }

    /// Returns the whole part of the number. A float beyond the range of `i128` saturates.
    pub fn to_i128(self) -> i128 {
        match self {
            Self::Float(value) => value as i128,
            Self::Int(value) => value.into(),
            Self::Uint(value) => value.into(),
            Self::Bool(value) => value.into(),
        }
    }

    /// Returns `false` for NaN and the infinities, which line protocol can't express.
    #[inline]
    pub fn is_finite(self) -> bool {
        match self {
            Self::Float(value) => value.is_finite(),
            Self::Int(_) | Self::Uint(_) | Self::Bool(_) => true,
        }
    }
}

/// The value of one field of a message, which owns its text.
#[derive(Clone, Debug, PartialEq)]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum Value {
    Number(Number),
    Text(String),
}

/// The value of one field of a message, which borrows its text. [`Value`] is the owned form.
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum ValueRef<'a> {
    Number(Number),
    Text(&'a str),
}

impl Value {
    /// Borrows the value.
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::Number(number) => ValueRef::Number(*number),
            Self::Text(text) => ValueRef::Text(text),
        }
    }
}

impl ValueRef<'_> {
    /// Returns the value's type.
    pub fn value_type(self) -> ValueType {
        match self {
            Self::Number(number) => number.value_type(),
            Self::Text(_) => ValueType::Text,
        }
    }

    /// Copies the value into one that owns its text.
    pub fn to_value(self) -> Value {
        match self {
            Self::Number(number) => Value::Number(number),
            Self::Text(text) => Value::Text(text.to_owned()),
        }
    }
}
