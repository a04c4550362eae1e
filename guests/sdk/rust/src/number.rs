//! The values that travel as columns.

use crate::ValueType;

/// Any value but text.
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(missing_docs, reason = "the variants are line protocol's types")]
pub enum Number {
    Float(f64),
    Int(i64),
    Uint(u64),
    Boolean(bool),
}

/// One message of a numeric series.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// Nanoseconds since 1970.
    pub time: i64,
    /// In the type of the series.
    pub value: Number,
}

impl Number {
    /// The nearest float.
    #[inline]
    pub fn to_f64(self) -> f64 {
        match self {
            Self::Float(value) => value,
            Self::Int(value) => value as f64,
            Self::Uint(value) => value as f64,
            Self::Boolean(value) => u8::from(value).into(),
        }
    }

    /// The number's type.
    pub fn value_type(self) -> ValueType {
        match self {
            Self::Float(_) => ValueType::Float,
            Self::Int(_) => ValueType::Int,
            Self::Uint(_) => ValueType::Uint,
            Self::Boolean(_) => ValueType::Boolean,
        }
    }

    /// The exact value, unless it is a float.
    #[inline]
    pub fn to_i128(self) -> Option<i128> {
        match self {
            Self::Float(_) => None,
            Self::Int(value) => Some(value.into()),
            Self::Uint(value) => Some(value.into()),
            Self::Boolean(value) => Some(value.into()),
        }
    }

    #[inline]
    pub(crate) fn from_bits(value_type: ValueType, bits: u64) -> Self {
        match value_type {
            ValueType::Float | ValueType::Text => Self::Float(f64::from_bits(bits)),
            ValueType::Int => Self::Int(bits as i64),
            ValueType::Uint => Self::Uint(bits),
            ValueType::Boolean => Self::Boolean(bits != 0),
        }
    }

    /// The bits for a column of `value_type`. Integers are cut towards zero and held in range.
    #[inline]
    pub(crate) fn to_bits(self, value_type: ValueType) -> u64 {
        let whole = || self.to_i128().unwrap_or_else(|| self.to_f64() as i128);
        match value_type {
            ValueType::Float | ValueType::Text => self.to_f64().to_bits(),
            ValueType::Int => whole().clamp(i64::MIN.into(), i64::MAX.into()) as u64,
            ValueType::Uint => whole().clamp(0, u64::MAX.into()) as u64,
            ValueType::Boolean => (self.to_f64() != 0.0).into(),
        }
    }
}

macro_rules! from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Number {
            #[inline]
            fn from(value: $source) -> Self {
                Self::$variant(value)
            }
        }
    )*};
}

from!(f64 => Float, i64 => Int, u64 => Uint, bool => Boolean);

/// The factor `multiply / divide`. Both are finite, and `divide` isn't 0.
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(missing_docs, reason = "the type's comment covers both")]
pub struct Scale {
    pub multiply: f64,
    pub divide: f64,
}

impl Scale {
    /// Scales a number exactly as the host does for a plan: it keeps its type.
    pub fn apply(self, number: Number) -> Number {
        let whole = |factor: f64| (factor.fract() == 0.0 && factor.abs() < 2f64.powi(63)).then_some(factor as i128);
        let float = number.to_f64() * self.multiply / self.divide;
        let integer = |value: i128| match (whole(self.multiply), whole(self.divide)) {
            (Some(multiply), Some(divide)) if divide != 0 => value * multiply / divide,
            _ => float as i128,
        };
        match number {
            Number::Float(_) => Number::Float(float),
            Number::Int(value) => Number::Int(integer(value.into()).clamp(i64::MIN.into(), i64::MAX.into()) as i64),
            Number::Uint(value) => Number::Uint(integer(value.into()).clamp(0, u64::MAX.into()) as u64),
            Number::Boolean(_) => number,
        }
    }
}
