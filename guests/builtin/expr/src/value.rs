//! The values that expressions compute with, and their conversions.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;
use std::rc::Rc;

use ccrt_guest::Number;

use crate::EvalError;

/// The result of evaluating an expression.
pub(crate) type EvalResult<'a> = Result<ExprValue<'a>, EvalError>;

/// An operand or a result of an expression. Its text may be borrowed from the expression or from the message.
#[derive(Clone, Debug, PartialEq)]
pub enum ExprValue<'a> {
    /// The absence of a value, as for a tag that the message lacks.
    Nil,
    /// True or false.
    Bool(bool),
    /// An integer, wide enough for both signed and unsigned fields.
    Int(i128),
    /// A float, which may be infinite or NaN.
    Float(f64),
    /// A string.
    Text(Cow<'a, str>),
    /// A list, whose items may have different types.
    List(Rc<Vec<Self>>),
    /// Keys and their values, in the order in which they were given.
    Map(Rc<Vec<(Cow<'a, str>, Self)>>),
}

/// An [`ExprValue`] that has been converted to a number, for arithmetic and comparisons.
#[derive(Clone, Copy)]
pub(crate) enum ExprNumber {
    Int(i128),
    Float(f64),
}

impl ExprNumber {
    /// Parses an integer, or else a finite float.
    fn parse(text: &str) -> Option<Self> {
        if let Ok(integer) = text.parse() {
            return Some(Self::Int(integer));
        }
        match text.parse::<f64>() {
            Ok(float) if float.is_finite() => Some(Self::Float(float)),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn to_f64(self) -> f64 {
        match self {
            // Converting all 128 bits is a slow library call.
            Self::Int(wide) => match i64::try_from(wide) {
                Ok(narrow) => narrow as f64,
                Err(_) => wide as f64,
            },
            Self::Float(value) => value,
        }
    }

    /// Orders two integers exactly, and any other numbers as floats. NaN gives `None`.
    #[inline]
    pub(crate) fn compare(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => Some(a.cmp(&b)),
            _ => self.to_f64().partial_cmp(&other.to_f64()),
        }
    }
}

impl<'a> ExprValue<'a> {
    /// Returns a value that borrows `text`.
    pub fn text(text: &'a str) -> Self {
        Self::Text(text.into())
    }

    /// Converts a time in nanoseconds to the whole seconds that expressions see.
    pub fn seconds(nanoseconds: i64) -> Self {
        Self::Int(nanoseconds.div_euclid(1_000_000_000).into())
    }

    /// Returns a list of these items.
    pub fn list(items: impl IntoIterator<Item = Self>) -> Self {
        Self::List(Rc::new(items.into_iter().collect()))
    }

    /// Returns a map of these entries.
    pub fn map(entries: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        let entries = entries.into_iter().map(|(key, value)| (key.into(), value));
        Self::Map(Rc::new(entries.collect()))
    }

    /// Returns a copy without allocating.
    #[inline]
    pub fn borrowed(&self) -> ExprValue<'_> {
        match self {
            Self::Text(text) => ExprValue::text(text),
            other => other.clone(),
        }
    }

    /// Returns a copy that borrows nothing.
    pub fn owned(&self) -> ExprValue<'static> {
        match self {
            Self::Nil => ExprValue::Nil,
            Self::Bool(value) => ExprValue::Bool(*value),
            Self::Int(value) => ExprValue::Int(*value),
            Self::Float(value) => ExprValue::Float(*value),
            Self::Text(text) => text.to_string().into(),
            Self::List(items) => ExprValue::list(items.iter().map(Self::owned)),
            Self::Map(entries) => {
                let entries = entries.iter().map(|(key, value)| (key.to_string().into(), value.owned()));
                ExprValue::Map(Rc::new(entries.collect()))
            }
        }
    }

    /// Returns the value as a number, if it counts as one. Text that spells a number counts, for
    /// tags such as `type-id`. So does a list of one number, such as the samples of a metric that
    /// comes once per interval.
    #[inline]
    fn to_number(&self) -> Option<ExprNumber> {
        match self {
            Self::Int(value) => Some(ExprNumber::Int(*value)),
            Self::Float(value) => Some(ExprNumber::Float(*value)),
            Self::Text(text) => ExprNumber::parse(text),
            Self::List(items) if items.len() == 1 => items[0].to_number(),
            _ => None,
        }
    }

    /// Returns the nearest float, if the value counts as a number.
    pub fn to_f64(&self) -> Option<f64> {
        self.to_number().map(ExprNumber::to_f64)
    }

    /// Returns the value as an integer, if it counts as a number and has no fraction.
    pub(crate) fn to_integer(&self) -> Option<i128> {
        match self.to_number()? {
            ExprNumber::Int(value) => Some(value),
            ExprNumber::Float(value) if value.fract() == 0.0 => Some(value as i128),
            ExprNumber::Float(_) => None,
        }
    }

    /// Returns the value for a message's field, if it is a boolean, a finite float, or an integer
    /// that fits an `i64`.
    pub fn to_field_value(&self) -> Option<Number> {
        if let Self::Bool(value) = self {
            return Some(Number::Boolean(*value));
        }
        match self.to_number()? {
            ExprNumber::Int(value) => i64::try_from(value).ok().map(Number::Int),
            ExprNumber::Float(value) if value.is_finite() => Some(Number::Float(value)),
            ExprNumber::Float(_) => None,
        }
    }

    /// Returns the value as a number, or fails if it doesn't count as one.
    #[inline]
    pub(crate) fn require_number(&self) -> Result<ExprNumber, EvalError> {
        self.to_number().ok_or(EvalError::Failed("expected a number"))
    }

    /// Returns the value as a boolean, or fails. No other type counts as true or false.
    #[inline]
    pub(crate) fn require_bool(&self) -> Result<bool, EvalError> {
        match self {
            Self::Bool(value) => Ok(*value),
            _ => Err(EvalError::Failed("expected true or false")),
        }
    }

    /// Evaluates the language's `==`. Unlike `PartialEq`, it compares values of different types as
    /// numbers, and ignores the order of a map's entries.
    pub(crate) fn equals(&self, other: &ExprValue<'_>) -> bool {
        match (self, other) {
            (Self::Nil, ExprValue::Nil) => true,
            (Self::Bool(a), ExprValue::Bool(b)) => a == b,
            (Self::Text(a), ExprValue::Text(b)) => a == b,
            (Self::List(a), ExprValue::List(b)) => {
                a.len() == b.len() && a.iter().zip(b.iter()).all(|(a, b)| a.equals(b))
            }
            (Self::Map(a), ExprValue::Map(b)) => {
                a.len() == b.len()
                    && a.iter().all(|(a_key, a_value)| {
                        b.iter().any(|(b_key, b_value)| a_key == b_key && a_value.equals(b_value))
                    })
            }
            _ => match (self.to_number(), other.to_number()) {
                (Some(a), Some(b)) => a.compare(b) == Some(Ordering::Equal),
                _ => false,
            },
        }
    }
}

impl From<ExprNumber> for ExprValue<'_> {
    fn from(number: ExprNumber) -> Self {
        match number {
            ExprNumber::Int(value) => Self::Int(value),
            ExprNumber::Float(value) => Self::Float(value),
        }
    }
}

impl From<Number> for ExprValue<'_> {
    #[inline]
    fn from(number: Number) -> Self {
        match number {
            Number::Float(value) => Self::Float(value),
            Number::Int(value) => Self::Int(value.into()),
            Number::Uint(value) => Self::Int(value.into()),
            Number::Boolean(value) => Self::Bool(value),
        }
    }
}

impl From<String> for ExprValue<'_> {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl From<&serde_json::Value> for ExprValue<'_> {
    fn from(json: &serde_json::Value) -> Self {
        use serde_json::Value as Json;
        match json {
            Json::Null => Self::Nil,
            Json::Bool(value) => Self::Bool(*value),
            Json::Number(number) => match number.as_i128() {
                Some(integer) => Self::Int(integer),
                None => number.as_f64().map_or(Self::Nil, Self::Float),
            },
            Json::String(text) => text.clone().into(),
            Json::Array(items) => Self::list(items.iter().map(Self::from)),
            Json::Object(entries) => {
                let entries = entries.iter().map(|(key, value)| (key.clone().into(), value.into()));
                Self::Map(Rc::new(entries.collect()))
            }
        }
    }
}

/// Prints a value as Go's `%v` does, so that a tag made from a value is the same as in ClusterCockpit's Go programs.
impl fmt::Display for ExprValue<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nil => f.write_str("<nil>"),
            Self::Bool(value) => write!(f, "{value}"),
            Self::Int(value) => write!(f, "{value}"),
            Self::Float(value) => write_float(f, *value),
            Self::Text(text) => f.write_str(text),
            Self::List(items) => {
                let items: Vec<_> = items.iter().map(Self::to_string).collect();
                write!(f, "[{}]", items.join(" "))
            }
            Self::Map(entries) => {
                let entries: Vec<_> = entries.iter().map(|(key, value)| format!("{key}:{value}")).collect();
                write!(f, "map[{}]", entries.join(" "))
            }
        }
    }
}

/// Writes a float in the form `2.5e+06` if its exponent is below -4 or above 5, and otherwise
/// without an exponent.
fn write_float(f: &mut fmt::Formatter<'_>, value: f64) -> fmt::Result {
    let scientific = format!("{value:e}");
    if let Some((digits, exponent)) = scientific.split_once('e')
        && let Ok(exponent) = exponent.parse::<i32>()
        && !(-4..6).contains(&exponent)
    {
        return write!(f, "{digits}e{exponent:+03}");
    }
    write!(f, "{value}")
}
