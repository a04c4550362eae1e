//! The values that expressions compute with.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;
use std::rc::Rc;

use ccrt_guest::Number;

/// A value. Integers are wide enough for both signed and unsigned fields.
#[derive(Clone, Debug, PartialEq)]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum Value<'a> {
    Nil,
    Bool(bool),
    Int(i128),
    Float(f64),
    Text(Cow<'a, str>),
    List(Rc<Vec<Value<'a>>>),
    Map(Rc<Vec<(Cow<'a, str>, Value<'a>)>>),
}

/// A value that arithmetic accepts.
#[derive(Clone, Copy)]
pub(crate) enum Numeric {
    Int(i128),
    Float(f64),
}

impl Numeric {
    #[inline]
    pub(crate) fn to_f64(self) -> f64 {
        match self {
            // Converting all 128 bits is a slow library call.
            Self::Int(wide) => i64::try_from(wide).map_or_else(|_| wide as f64, |narrow| narrow as f64),
            Self::Float(value) => value,
        }
    }

    #[inline]
    pub(crate) fn compare(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => Some(a.cmp(&b)),
            _ => self.to_f64().partial_cmp(&other.to_f64()),
        }
    }
}

impl<'a> Value<'a> {
    /// Borrowed text.
    pub fn text(text: &'a str) -> Self {
        Self::Text(text.into())
    }

    /// A time in nanoseconds as expressions see it: in whole seconds.
    pub fn seconds(nanoseconds: i64) -> Self {
        Self::Int(nanoseconds.div_euclid(1_000_000_000).into())
    }

    /// A list.
    pub fn list(items: impl IntoIterator<Item = Self>) -> Self {
        Self::List(Rc::new(items.into_iter().collect()))
    }

    /// A map.
    pub fn map(entries: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        Self::Map(Rc::new(entries.into_iter().map(|(key, value)| (key.into(), value)).collect()))
    }

    /// The nearest float, for a number or for what stands for one.
    pub fn to_f64(&self) -> Option<f64> {
        self.numeric().map(Numeric::to_f64)
    }

    /// A copy that doesn't allocate.
    #[inline]
    pub fn borrowed(&self) -> Value<'_> {
        match self {
            Self::Text(text) => Value::text(text),
            other => other.clone(),
        }
    }

    /// A copy that borrows nothing.
    pub fn owned(&self) -> Value<'static> {
        match self {
            Self::Nil => Value::Nil,
            Self::Bool(value) => Value::Bool(*value),
            Self::Int(value) => Value::Int(*value),
            Self::Float(value) => Value::Float(*value),
            Self::Text(text) => text.to_string().into(),
            Self::List(items) => Value::list(items.iter().map(Self::owned)),
            Self::Map(entries) => Value::Map(Rc::new(
                entries.iter().map(|(key, value)| (key.to_string().into(), value.owned())).collect(),
            )),
        }
    }

    /// Text that spells a number counts as that number, as tags like `type-id` do. So does a list
    /// of one number, such as the samples of a metric that comes once per interval.
    #[inline]
    pub(crate) fn numeric(&self) -> Option<Numeric> {
        match self {
            Self::Int(value) => Some(Numeric::Int(*value)),
            Self::Float(value) => Some(Numeric::Float(*value)),
            Self::Text(text) => parse_number(text),
            Self::List(items) if items.len() == 1 => items[0].numeric(),
            _ => None,
        }
    }

    /// The value as a field holds it, if it is a finite number or a boolean that fits.
    pub fn to_number(&self) -> Option<Number> {
        match (self, self.numeric()) {
            (Self::Bool(value), _) => Some(Number::Boolean(*value)),
            (_, Some(Numeric::Int(value))) => value.try_into().ok().map(Number::Int),
            (_, Some(Numeric::Float(value))) => value.is_finite().then_some(Number::Float(value)),
            (_, None) => None,
        }
    }

    pub(crate) fn whole(&self) -> Option<i128> {
        match self.numeric()? {
            Numeric::Int(value) => Some(value),
            Numeric::Float(value) => (value.fract() == 0.0).then_some(value as i128),
        }
    }

    pub(crate) fn equals(&self, other: &Value<'_>) -> bool {
        match (self, other) {
            (Self::Nil, Value::Nil) => true,
            (Self::Bool(a), Value::Bool(b)) => a == b,
            (Self::Text(a), Value::Text(b)) => a == b,
            (Self::List(a), Value::List(b)) => a.len() == b.len() && a.iter().zip(b.iter()).all(|(a, b)| a.equals(b)),
            (Self::Map(a), Value::Map(b)) => {
                a.len() == b.len() && a.iter().all(|a| b.iter().any(|b| a.0 == b.0 && a.1.equals(&b.1)))
            }
            _ => self.numeric().zip(other.numeric()).is_some_and(|(a, b)| a.compare(b) == Some(Ordering::Equal)),
        }
    }
}

fn parse_number(text: &str) -> Option<Numeric> {
    let float = || text.parse().ok().filter(|value: &f64| value.is_finite()).map(Numeric::Float);
    text.parse().ok().map(Numeric::Int).or_else(float)
}

impl From<Numeric> for Value<'_> {
    fn from(number: Numeric) -> Self {
        match number {
            Numeric::Int(value) => Self::Int(value),
            Numeric::Float(value) => Self::Float(value),
        }
    }
}

impl From<Number> for Value<'_> {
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

impl From<String> for Value<'_> {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl From<&serde_json::Value> for Value<'_> {
    fn from(json: &serde_json::Value) -> Self {
        use serde_json::Value as Json;
        match json {
            Json::Null => Self::Nil,
            Json::Bool(value) => Self::Bool(*value),
            Json::Number(number) => {
                number.as_i128().map(Self::Int).or(number.as_f64().map(Self::Float)).unwrap_or(Self::Nil)
            }
            Json::String(text) => text.clone().into(),
            Json::Array(items) => Self::list(items.iter().map(Self::from)),
            Json::Object(entries) => {
                Self::Map(Rc::new(entries.iter().map(|(key, value)| (key.clone().into(), value.into())).collect()))
            }
        }
    }
}

/// As Go's `%v` prints it, since tags that are made from values must stay what they were.
impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nil => f.write_str("<nil>"),
            Self::Bool(value) => write!(f, "{value}"),
            Self::Int(value) => write!(f, "{value}"),
            Self::Float(value) => {
                let scientific = format!("{value:e}");
                match scientific.split_once('e').and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?)))
                {
                    Some((digits, power)) if !(-4..6).contains(&power) => write!(f, "{digits}e{power:+03}"),
                    _ => write!(f, "{value}"),
                }
            }
            Self::Text(text) => f.write_str(text),
            Self::List(items) => write!(f, "[{}]", items.iter().map(Self::to_string).collect::<Vec<_>>().join(" ")),
            Self::Map(entries) => {
                let entries: Vec<_> = entries.iter().map(|(key, value)| format!("{key}:{value}")).collect();
                write!(f, "map[{}]", entries.join(" "))
            }
        }
    }
}
