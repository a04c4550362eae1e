//! The operators with two operands.

use std::cmp::Ordering;

use crate::evaluate::Outcome;
use crate::pattern::{Pattern, Percent};
use crate::value::Numeric;
use crate::{Stop, Value};

/// The most items in a range such as `1..10`.
const MAX_RANGE: i128 = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Equal,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
    Range,
    In,
    Contains,
    StartsWith,
    EndsWith,
    Matches(Percent),
    Index,
    /// `?.`, which takes nil.
    IndexOrNil,
}

impl Operator {
    pub(crate) fn orders(self) -> bool {
        matches!(self, Self::Less | Self::LessOrEqual | Self::Greater | Self::GreaterOrEqual)
    }

    pub(crate) fn may_be_boolean(self) -> bool {
        use Operator::{Add, Divide, Multiply, Power, Range, Remainder, Subtract};
        !matches!(self, Add | Subtract | Multiply | Divide | Remainder | Power | Range)
    }

    #[inline]
    pub(crate) fn apply<'a>(self, left: &Value<'a>, right: &Value<'a>) -> Outcome<'a> {
        let ordered = |test: fn(Ordering) -> bool| Ok(Value::Bool(compare(left, right)?.is_some_and(test)));
        match self {
            Self::Equal => Ok(Value::Bool(left.equals(right))),
            Self::Less => ordered(Ordering::is_lt),
            Self::LessOrEqual => ordered(Ordering::is_le),
            Self::Greater => ordered(Ordering::is_gt),
            Self::GreaterOrEqual => ordered(Ordering::is_ge),
            _ => self.compute(left, right),
        }
    }

    fn compute<'a>(self, left: &Value<'a>, right: &Value<'a>) -> Outcome<'a> {
        let on_text = |test: fn(&str, &str) -> bool| match (left, right) {
            (Value::Text(text), Value::Text(part)) => Ok(Value::Bool(test(text, part))),
            (Value::Nil, _) | (_, Value::Nil) => Ok(Value::Bool(false)),
            _ => Err(Stop::Failed("expected text")),
        };
        match (self, left, right) {
            (Self::Contains, ..) => on_text(|text, part| text.contains(part)),
            (Self::StartsWith, ..) => on_text(|text, part| text.starts_with(part)),
            (Self::EndsWith, ..) => on_text(|text, part| text.ends_with(part)),
            (Self::Matches(percent), _, Value::Text(pattern)) => {
                Pattern::new(pattern, percent).map_err(|_| Stop::Failed("not a regular expression"))?.apply(left)
            }
            (Self::Matches(_), ..) => on_text(|_, _| false),
            (Self::In, _, Value::List(items)) => Ok(Value::Bool(items.iter().any(|item| item.equals(left)))),
            (Self::In, Value::Text(key), Value::Map(entries)) => {
                Ok(Value::Bool(entries.iter().any(|entry| entry.0 == *key)))
            }
            (Self::In, Value::Nil, _) | (Self::In, _, Value::Nil | Value::Map(_)) => Ok(Value::Bool(false)),
            (Self::In, _, Value::Text(text)) => Ok(Value::Bool(text.contains(&left.to_string()))),
            (Self::In, ..) => Err(Stop::Failed("expected a list, a map or text after `in`")),
            (Self::IndexOrNil, Value::Nil, _) => Ok(Value::Nil),
            (Self::Index | Self::IndexOrNil, ..) => index(left, right),
            (Self::Range, ..) => match left.whole().zip(right.whole()) {
                Some((from, to)) if to.saturating_sub(from) < MAX_RANGE => Ok(Value::list((from..=to).map(Value::Int))),
                _ => Err(Stop::Failed("a range is of whole numbers, and of at most 100000")),
            },
            (Self::Add, Value::Text(start), Value::Text(end)) => Ok(format!("{start}{end}").into()),
            _ => self.calculate(number(left)?, number(right)?).map(Into::into),
        }
    }

    pub(crate) fn calculate(self, left: Numeric, right: Numeric) -> Result<Numeric, Stop> {
        let exact = match (self, left, right) {
            (Self::Add, Numeric::Int(a), Numeric::Int(b)) => a.checked_add(b),
            (Self::Subtract, Numeric::Int(a), Numeric::Int(b)) => a.checked_sub(b),
            (Self::Multiply, Numeric::Int(a), Numeric::Int(b)) => a.checked_mul(b),
            (Self::Remainder, Numeric::Int(a), Numeric::Int(b)) => a.checked_rem(b),
            _ => {
                let a = left.to_f64();
                let b = right.to_f64();
                return Ok(Numeric::Float(match self {
                    Self::Add => a + b,
                    Self::Subtract => a - b,
                    Self::Multiply => a * b,
                    Self::Remainder => a % b,
                    Self::Power => a.powf(b),
                    _ => a / b,
                }));
            }
        };
        exact.map(Numeric::Int).ok_or(Stop::Failed("an integer overflowed or was divided by zero"))
    }
}

#[inline]
pub(crate) fn number(value: &Value<'_>) -> Result<Numeric, Stop> {
    value.numeric().ok_or(Stop::Failed("expected a number"))
}

#[inline]
pub(crate) fn compare(left: &Value<'_>, right: &Value<'_>) -> Result<Option<Ordering>, Stop> {
    match (left, right) {
        (Value::Text(a), Value::Text(b)) => Ok(Some(a.cmp(b))),
        _ => Ok(number(left)?.compare(number(right)?)),
    }
}

pub(crate) fn index<'a>(container: &Value<'a>, key: &Value<'_>) -> Outcome<'a> {
    match (container, key) {
        (Value::Map(entries), Value::Text(key)) => {
            Ok(entries.iter().rfind(|entry| entry.0 == *key).map_or(Value::Nil, |entry| entry.1.clone()))
        }
        (Value::List(items), _) => {
            let from_start = key.whole().map(|at| if at < 0 { at + items.len() as i128 } else { at });
            let item = from_start.and_then(|at| items.get(usize::try_from(at).ok()?));
            item.cloned().ok_or(Stop::Failed("the list has no such item"))
        }
        _ => Err(Stop::Failed("expected a list, or a map and a key")),
    }
}
