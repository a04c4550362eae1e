//! Numbers and samples, which pass between the host and a guest as columns of 64 bits.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it.

use crate::ValueType;

/// A measured value, as a guest reads it from a sample or writes it to a result. It can have any of a field's types but
/// text.
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(missing_docs, reason = "the variants are line protocol's types")]
pub enum Number {
    Float(f64),
    Int(i64),
    Uint(u64),
    Boolean(bool),
}

/// The time and value of one message, in a series whose only field isn't text. Processors and aggregators receive
/// samples because they are much cheaper to pass than whole messages.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// The time in nanoseconds since 1970.
    pub time: i64,
    /// The value, which has the type of the series.
    pub value: Number,
}

impl Number {
    /// Returns the nearest float. A boolean is 0 or 1.
    #[inline]
    pub fn to_f64(self) -> f64 {
        match self {
            Self::Float(value) => value,
            Self::Int(value) => value as f64,
            Self::Uint(value) => value as f64,
            Self::Boolean(value) => u8::from(value).into(),
        }
    }

    /// Returns the number's type.
    pub fn value_type(self) -> ValueType {
        match self {
            Self::Float(_) => ValueType::Float,
            Self::Int(_) => ValueType::Int,
            Self::Uint(_) => ValueType::Uint,
            Self::Boolean(_) => ValueType::Boolean,
        }
    }

    /// Returns the exact value of an integer or a boolean, and `None` for a float.
    #[inline]
    pub fn to_i128(self) -> Option<i128> {
        match self {
            Self::Float(_) => None,
            Self::Int(value) => Some(value.into()),
            Self::Uint(value) => Some(value.into()),
            Self::Boolean(value) => Some(value.into()),
        }
    }

    /// Returns the number that the bits in a column of `value_type` stand for.
    #[inline]
    pub(crate) fn from_bits(value_type: ValueType, bits: u64) -> Self {
        match value_type {
            ValueType::Float | ValueType::Text => Self::Float(f64::from_bits(bits)),
            ValueType::Int => Self::Int(bits as i64),
            ValueType::Uint => Self::Uint(bits),
            ValueType::Boolean => Self::Boolean(bits != 0),
        }
    }

    /// Returns the bits for a column of `value_type`. For an integer type, the number is rounded towards zero and
    /// clamped to the type's range.
    #[inline]
    pub(crate) fn to_bits(self, value_type: ValueType) -> u64 {
        match value_type {
            ValueType::Float | ValueType::Text => self.to_f64().to_bits(),
            ValueType::Int => self.truncate().clamp(i64::MIN.into(), i64::MAX.into()) as u64,
            ValueType::Uint => self.truncate().clamp(0, u64::MAX.into()) as u64,
            ValueType::Boolean => (self.to_f64() != 0.0).into(),
        }
    }

    /// Returns the number as an integer. A float is rounded towards zero, and NaN gives 0.
    #[inline]
    fn truncate(self) -> i128 {
        self.to_i128().unwrap_or_else(|| self.to_f64() as i128)
    }
}

/// Implements the conversion from each primitive type to its variant.
macro_rules! impl_from_primitive {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Number {
            #[inline]
            fn from(value: $source) -> Self {
                Self::$variant(value)
            }
        }
    )*};
}

impl_from_primitive!(f64 => Float, i64 => Int, u64 => Uint, bool => Boolean);

/// A conversion of a series' values to another unit, such as from kB to MB. A processor returns one in
/// [`Decision::Rewrite`](crate::Decision::Rewrite), and the host then multiplies each value by `multiply / divide`.
/// Both numbers are finite, and `divide` isn't 0.
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(missing_docs, reason = "the type's comment covers both")]
pub struct Scale {
    pub multiply: f64,
    pub divide: f64,
}

impl Scale {
    /// Scales a number exactly as the host does for `Decision::Rewrite`. The number keeps its type, so an integer is
    /// rounded towards zero and clamped to its type's range, and a boolean stays as it is.
    pub fn apply(self, number: Number) -> Number {
        match number {
            Number::Float(value) => Number::Float(self.apply_to_float(value)),
            Number::Int(value) => {
                let scaled = self.apply_to_integer(value.into());
                Number::Int(scaled.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
            }
            Number::Uint(value) => {
                let scaled = self.apply_to_integer(value.into());
                Number::Uint(scaled.clamp(0, u64::MAX.into()) as u64)
            }
            Number::Boolean(_) => number,
        }
    }

    fn apply_to_float(self, value: f64) -> f64 {
        value * self.multiply / self.divide
    }

    /// Scales an integer exactly if both factors are whole numbers, and otherwise as a float.
    fn apply_to_integer(self, value: i128) -> i128 {
        match (whole_factor(self.multiply), whole_factor(self.divide)) {
            (Some(multiply), Some(divide)) if divide != 0 => value * multiply / divide,
            _ => self.apply_to_float(value as f64) as i128,
        }
    }
}

/// Returns a factor as an integer, if it is whole and so small that its product with a 64-bit
/// integer can't overflow.
fn whole_factor(factor: f64) -> Option<i128> {
    if factor.fract() == 0.0 && factor.abs() < 2f64.powi(63) { Some(factor as i128) } else { None }
}
