//! The operators that evaluate both of their two operands.

use std::cmp::Ordering;

use crate::pattern::{CachedRegex, PercentEscapes};
use crate::value::{EvalResult, ExprNumber};
use crate::{EvalError, ExprValue};

/// The most items in a range such as `1..10`.
const MAX_RANGE_ITEMS: i128 = 100_000;

/// An operator of the expression language with two operands. `!=` and `!~` compile to the negations of `==` and `=~`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BinaryOperator {
    Equal,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    /// `a + b`, which also joins two texts.
    Add,
    Subtract,
    Multiply,
    /// `a / b`, which always gives a float.
    Divide,
    Remainder,
    /// `a ** b` or `a ^ b`, which always gives a float.
    Power,
    /// `a..b`, the list of the integers from `a` up to and including `b`.
    Range,
    /// `a in b`, where `b` is a list, a map or a text.
    In,
    Contains,
    StartsWith,
    EndsWith,
    /// `a matches b`, which compiles the regular expression `b` at each evaluation.
    Matches(PercentEscapes),
    /// `a[b]` or `a.b`.
    Index,
    /// `a?.b`, which gives nil if `a` is nil.
    IndexOrNil,
}

impl BinaryOperator {
    /// Returns whether the operator is `<`, `<=`, `>` or `>=`.
    pub(crate) fn is_ordering(self) -> bool {
        matches!(self, Self::Less | Self::LessOrEqual | Self::Greater | Self::GreaterOrEqual)
    }

    /// Returns false if the result is certain not to be a boolean.
    pub(crate) fn may_be_boolean(self) -> bool {
        use BinaryOperator::{Add, Divide, Multiply, Power, Range, Remainder, Subtract};
        !matches!(self, Add | Subtract | Multiply | Divide | Remainder | Power | Range)
    }

    /// Applies the operator. Comparisons are the most frequent, so only they are inlined.
    #[inline]
    pub(crate) fn apply<'a>(self, left: &ExprValue<'a>, right: &ExprValue<'a>) -> EvalResult<'a> {
        let holds = match self {
            Self::Equal => left.equals(right),
            Self::Less => compare(left, right)?.is_some_and(Ordering::is_lt),
            Self::LessOrEqual => compare(left, right)?.is_some_and(Ordering::is_le),
            Self::Greater => compare(left, right)?.is_some_and(Ordering::is_gt),
            Self::GreaterOrEqual => compare(left, right)?.is_some_and(Ordering::is_ge),
            _ => return self.apply_non_comparison(left, right),
        };
        Ok(ExprValue::Bool(holds))
    }

    fn apply_non_comparison<'a>(self, left: &ExprValue<'a>, right: &ExprValue<'a>) -> EvalResult<'a> {
        match (self, left, right) {
            (Self::Contains, ..) => test_texts(left, right, |text, part| text.contains(part)),
            (Self::StartsWith, ..) => test_texts(left, right, |text, part| text.starts_with(part)),
            (Self::EndsWith, ..) => test_texts(left, right, |text, part| text.ends_with(part)),
            (Self::Matches(escapes), _, ExprValue::Text(source)) => {
                let regex =
                    CachedRegex::new(source, escapes).map_err(|_| EvalError::Failed("not a regular expression"))?;
                regex.test(left)
            }
            // The pattern isn't text, so this gives false for nil and otherwise fails.
            (Self::Matches(_), ..) => test_texts(left, right, |_, _| false),
            (Self::In, ..) => is_in(left, right).map(ExprValue::Bool),
            (Self::IndexOrNil, ExprValue::Nil, _) => Ok(ExprValue::Nil),
            (Self::Index | Self::IndexOrNil, ..) => index(left, right),
            (Self::Range, ..) => range(left, right),
            (Self::Add, ExprValue::Text(start), ExprValue::Text(end)) => Ok(format!("{start}{end}").into()),
            _ => Ok(self.calculate(left.require_number()?, right.require_number()?)?.into()),
        }
    }

    /// Applies an arithmetic operator. Two integers give an integer, except with `/` and `**`.
    pub(crate) fn calculate(self, left: ExprNumber, right: ExprNumber) -> Result<ExprNumber, EvalError> {
        let integer = match (self, left, right) {
            (Self::Add, ExprNumber::Int(a), ExprNumber::Int(b)) => a.checked_add(b),
            (Self::Subtract, ExprNumber::Int(a), ExprNumber::Int(b)) => a.checked_sub(b),
            (Self::Multiply, ExprNumber::Int(a), ExprNumber::Int(b)) => a.checked_mul(b),
            (Self::Remainder, ExprNumber::Int(a), ExprNumber::Int(b)) => a.checked_rem(b),
            _ => return Ok(ExprNumber::Float(self.calculate_floats(left.to_f64(), right.to_f64()))),
        };
        integer.map(ExprNumber::Int).ok_or(EvalError::Failed("an integer overflowed or was divided by zero"))
    }

    #[inline]
    fn calculate_floats(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Remainder => a % b,
            Self::Power => a.powf(b),
            _ => a / b,
        }
    }
}

/// Orders two texts by their bytes, and any other values as numbers. NaN gives `None`.
#[inline]
fn compare(left: &ExprValue<'_>, right: &ExprValue<'_>) -> Result<Option<Ordering>, EvalError> {
    match (left, right) {
        (ExprValue::Text(a), ExprValue::Text(b)) => Ok(Some(a.cmp(b))),
        _ => Ok(left.require_number()?.compare(right.require_number()?)),
    }
}

/// Applies `test` to two texts. The result is false if either operand is nil.
fn test_texts(left: &ExprValue<'_>, right: &ExprValue<'_>, test: fn(&str, &str) -> bool) -> EvalResult<'static> {
    match (left, right) {
        (ExprValue::Text(text), ExprValue::Text(part)) => Ok(ExprValue::Bool(test(text, part))),
        (ExprValue::Nil, _) | (_, ExprValue::Nil) => Ok(ExprValue::Bool(false)),
        _ => Err(EvalError::Failed("expected text")),
    }
}

/// Returns whether `wanted` is an item of a list, a key of a map, or a part of a text.
fn is_in(wanted: &ExprValue<'_>, container: &ExprValue<'_>) -> Result<bool, EvalError> {
    match (wanted, container) {
        (_, ExprValue::List(items)) => Ok(items.iter().any(|item| item.equals(wanted))),
        (ExprValue::Text(wanted), ExprValue::Map(entries)) => Ok(entries.iter().any(|(key, _)| key == wanted)),
        (ExprValue::Nil, _) | (_, ExprValue::Nil | ExprValue::Map(_)) => Ok(false),
        (_, ExprValue::Text(text)) => Ok(text.contains(&wanted.to_string())),
        _ => Err(EvalError::Failed("expected a list, a map or text after `in`")),
    }
}

/// Evaluates `from..to`.
fn range(from: &ExprValue<'_>, to: &ExprValue<'_>) -> EvalResult<'static> {
    match (from.to_integer(), to.to_integer()) {
        (Some(from), Some(to)) if to.saturating_sub(from) < MAX_RANGE_ITEMS => {
            Ok(ExprValue::list((from..=to).map(ExprValue::Int)))
        }
        _ => Err(EvalError::Failed("a range is of whole numbers, and of at most 100000")),
    }
}

/// Evaluates `container[key]`. A key that a map lacks gives nil, but an item that a list lacks is
/// an error. A negative position counts from the end of the list.
pub(crate) fn index<'a>(container: &ExprValue<'a>, key: &ExprValue<'_>) -> EvalResult<'a> {
    const NO_SUCH_ITEM: EvalError = EvalError::Failed("the list has no such item");

    match (container, key) {
        (ExprValue::Map(entries), ExprValue::Text(wanted)) => match entries.iter().rfind(|(key, _)| key == wanted) {
            Some((_, value)) => Ok(value.clone()),
            None => Ok(ExprValue::Nil),
        },
        (ExprValue::List(items), _) => {
            let position = key.to_integer().ok_or(NO_SUCH_ITEM)?;
            let from_start = if position < 0 { position + items.len() as i128 } else { position };
            let from_start = usize::try_from(from_start).map_err(|_| NO_SUCH_ITEM)?;
            items.get(from_start).cloned().ok_or(NO_SUCH_ITEM)
        }
        _ => Err(EvalError::Failed("expected a list, or a map and a key")),
    }
}
