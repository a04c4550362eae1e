//! The functions on numbers, text and lists.

use std::ops::{Range, RangeInclusive};

use crate::operators::{BinaryOperator, index};
use crate::value::{EvalResult, ExprNumber};
use crate::{EvalError, ExprValue, statistics};

/// The upper bound for a function that takes any number of arguments.
pub(crate) const UNLIMITED: usize = usize::MAX;

const WRONG_ARGUMENTS: EvalError = EvalError::Failed("a function got the wrong kind of argument");

/// Declares [`BuiltinFunction`] and [`FUNCTIONS`] from one table. Each line has a variant, its
/// names in the language, and how many arguments it takes.
macro_rules! functions {
    ($($variant:ident [$($name:literal),*] $arguments:expr;)*) => {
        /// A function that an expression can call, such as `len` or `avg`. Its result depends only on the values of its
        /// arguments.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum BuiltinFunction { $($variant),* }

        /// Each name that can be called, with its function and the allowed numbers of arguments.
        pub(crate) const FUNCTIONS: &[(&str, BuiltinFunction, RangeInclusive<usize>)] =
            &[$($(($name, BuiltinFunction::$variant, $arguments),)*)*];
    };
}

functions! {
    // These three have no name, since they are written as `!a`, `-a` and `a[from:to]`.
    Not [] 1..=1;
    Negate [] 1..=1;
    Slice [] 3..=3;

    Int ["int"] 1..=1;
    Float ["float"] 1..=1;
    String ["string"] 1..=1;
    Type ["type"] 1..=1;
    Len ["len"] 1..=1;
    Abs ["abs"] 1..=1;
    Ceil ["ceil"] 1..=1;
    Floor ["floor"] 1..=1;
    Round ["round"] 1..=1;
    Sqrt ["sqrt"] 1..=1;
    Sum ["sum"] 1..=UNLIMITED;
    Mean ["avg", "mean"] 1..=UNLIMITED;
    Min ["min"] 1..=UNLIMITED;
    Max ["max"] 1..=UNLIMITED;
    Median ["median"] 1..=UNLIMITED;
    StandardDeviation ["stddev"] 1..=UNLIMITED;
    Percentile ["percentile"] 2..=2;
    Lower ["lower"] 1..=1;
    Upper ["upper"] 1..=1;
    Trim ["trim"] 1..=2;
    TrimPrefix ["trimPrefix"] 2..=2;
    TrimSuffix ["trimSuffix"] 2..=2;
    HasPrefix ["hasPrefix"] 2..=2;
    HasSuffix ["hasSuffix"] 2..=2;
    IndexOf ["indexOf"] 2..=2;
    LastIndexOf ["lastIndexOf"] 2..=2;
    Replace ["replace"] 3..=3;
    Split ["split"] 2..=3;
    Join ["join"] 1..=2;
    First ["first"] 1..=1;
    Last ["last"] 1..=1;
    Get ["get"] 2..=2;
    Keys ["keys"] 1..=1;
    Values ["values"] 1..=1;
    Concat ["concat"] 1..=UNLIMITED;
    BitAnd ["bitand"] 2..=2;
    BitOr ["bitor"] 2..=2;
    BitXor ["bitxor"] 2..=2;
}

impl BuiltinFunction {
    /// Returns false if the result is certain not to be a boolean.
    pub(crate) fn may_be_boolean(self) -> bool {
        matches!(self, Self::Not | Self::HasPrefix | Self::HasSuffix | Self::First | Self::Last | Self::Get)
    }

    /// Calls the function. The parser has already checked the number of arguments.
    pub(crate) fn apply<'a>(self, arguments: &[ExprValue<'a>]) -> EvalResult<'a> {
        match (self, arguments) {
            // Operators.
            (Self::Not, [value]) => Ok(ExprValue::Bool(!value.require_bool()?)),
            (Self::Negate, [value]) => {
                Ok(BinaryOperator::Multiply.calculate(value.require_number()?, ExprNumber::Int(-1))?.into())
            }
            (Self::Slice, [sequence, from, to]) => slice(sequence, from, to),

            // Types and conversions.
            (Self::Int, [ExprValue::Bool(value)]) => Ok(ExprValue::Int((*value).into())),
            (Self::Int, [value]) => match value.require_number()? {
                ExprNumber::Int(integer) => Ok(ExprValue::Int(integer)),
                ExprNumber::Float(float) => Ok(ExprValue::Int(float as i128)),
            },
            (Self::Float, [value]) => apply_to_float(value, |float| float),
            (Self::String, [value]) => Ok(value.to_string().into()),
            (Self::Type, [value]) => Ok(ExprValue::text(type_name(value))),

            // Single numbers.
            (Self::Abs, [ExprValue::Int(value)]) => Ok(ExprValue::Int(value.saturating_abs())),
            (Self::Abs, [value]) => apply_to_float(value, f64::abs),
            (Self::Ceil, [value]) => apply_to_float(value, f64::ceil),
            (Self::Floor, [value]) => apply_to_float(value, f64::floor),
            (Self::Round, [value]) => apply_to_float(value, f64::round),
            (Self::Sqrt, [value]) => apply_to_float(value, f64::sqrt),
            (Self::BitAnd, [a, b]) => apply_to_integers(a, b, |a, b| a & b),
            (Self::BitOr, [a, b]) => apply_to_integers(a, b, |a, b| a | b),
            (Self::BitXor, [a, b]) => apply_to_integers(a, b, |a, b| a ^ b),

            // Summaries of many numbers.
            (Self::Sum, _) => statistics::sum(&to_numbers(arguments)?).map(ExprValue::from),
            (Self::Mean, _) => statistics::mean(&to_numbers(arguments)?).map(ExprValue::Float),
            (Self::Min, _) => statistics::min(&to_numbers(arguments)?).map(ExprValue::from),
            (Self::Max, _) => statistics::max(&to_numbers(arguments)?).map(ExprValue::from),
            // The median is the 50th percentile.
            (Self::Median, _) => statistics::percentile(&to_numbers(arguments)?, 50.0),
            (Self::StandardDeviation, _) => {
                statistics::standard_deviation(&to_numbers(arguments)?).map(ExprValue::Float)
            }
            (Self::Percentile, [list, rank]) => {
                let numbers = to_numbers(std::slice::from_ref(list))?;
                statistics::percentile(&numbers, rank.require_number()?.to_f64())
            }

            // Lists and maps.
            (Self::Len, [ExprValue::List(items)]) => Ok(ExprValue::Int(items.len() as i128)),
            (Self::Len, [ExprValue::Map(entries)]) => Ok(ExprValue::Int(entries.len() as i128)),
            (Self::First, [ExprValue::List(items)]) => Ok(items.first().cloned().unwrap_or(ExprValue::Nil)),
            (Self::Last, [ExprValue::List(items)]) => Ok(items.last().cloned().unwrap_or(ExprValue::Nil)),
            (Self::Get, [container, key]) => Ok(index(container, key).unwrap_or(ExprValue::Nil)),
            (Self::Keys, [ExprValue::Map(entries)]) => {
                Ok(ExprValue::list(entries.iter().map(|(key, _)| ExprValue::Text(key.clone()))))
            }
            (Self::Values, [ExprValue::Map(entries)]) => {
                Ok(ExprValue::list(entries.iter().map(|(_, value)| value.clone())))
            }
            (Self::Concat, _) => Ok(ExprValue::list(flatten(arguments).cloned())),
            (Self::Join, [ExprValue::List(items), separator @ ..]) => {
                let separator = separator.first().map(ExprValue::to_string).unwrap_or_default();
                let texts: Vec<String> = items.iter().map(ExprValue::to_string).collect();
                Ok(texts.join(&separator).into())
            }

            (_, [ExprValue::Text(text), further @ ..]) => self.apply_to_text(text, further),
            _ => Err(WRONG_ARGUMENTS),
        }
    }

    /// Calls a function whose first argument is `text`. `further` has the other arguments.
    fn apply_to_text(self, text: &str, further: &[ExprValue<'_>]) -> EvalResult<'static> {
        Ok(match (self, further) {
            (Self::Len, []) => ExprValue::Int(text.chars().count() as i128),
            (Self::Lower, []) => text.to_lowercase().into(),
            (Self::Upper, []) => text.to_uppercase().into(),
            (Self::Trim, []) => owned_text(text.trim()),
            (Self::Trim, [ExprValue::Text(unwanted)]) => {
                owned_text(text.trim_matches(|character| unwanted.contains(character)))
            }
            (Self::TrimPrefix, [ExprValue::Text(prefix)]) => owned_text(text.strip_prefix(&**prefix).unwrap_or(text)),
            (Self::TrimSuffix, [ExprValue::Text(suffix)]) => owned_text(text.strip_suffix(&**suffix).unwrap_or(text)),
            (Self::HasPrefix, [ExprValue::Text(prefix)]) => ExprValue::Bool(text.starts_with(&**prefix)),
            (Self::HasSuffix, [ExprValue::Text(suffix)]) => ExprValue::Bool(text.ends_with(&**suffix)),
            (Self::IndexOf, [ExprValue::Text(part)]) => position_or_minus_one(text.find(&**part)),
            (Self::LastIndexOf, [ExprValue::Text(part)]) => position_or_minus_one(text.rfind(&**part)),
            (Self::Replace, [ExprValue::Text(old), ExprValue::Text(new)]) => text.replace(&**old, new).into(),
            (Self::Split, [ExprValue::Text(separator), limit @ ..]) => split(text, separator, limit.first()),
            _ => return Err(WRONG_ARGUMENTS),
        })
    }
}

fn apply_to_float(value: &ExprValue<'_>, function: fn(f64) -> f64) -> EvalResult<'static> {
    Ok(ExprValue::Float(function(value.require_number()?.to_f64())))
}

fn apply_to_integers(a: &ExprValue<'_>, b: &ExprValue<'_>, function: fn(i128, i128) -> i128) -> EvalResult<'static> {
    match (a.to_integer(), b.to_integer()) {
        (Some(a), Some(b)) => Ok(ExprValue::Int(function(a, b))),
        _ => Err(WRONG_ARGUMENTS),
    }
}

fn owned_text(text: &str) -> ExprValue<'static> {
    text.to_owned().into()
}

fn position_or_minus_one(position: Option<usize>) -> ExprValue<'static> {
    ExprValue::Int(position.map_or(-1, |position| position as i128))
}

/// Splits `text` into at most `limit` parts. A limit that isn't a whole number from 0 up is
/// ignored. An empty separator splits the text into all its characters.
fn split(text: &str, separator: &str, limit: Option<&ExprValue<'_>>) -> ExprValue<'static> {
    if separator.is_empty() {
        return ExprValue::list(text.chars().map(|character| character.to_string().into()));
    }
    let max_parts = match limit.and_then(ExprValue::to_integer) {
        Some(limit) => usize::try_from(limit).unwrap_or(UNLIMITED),
        None => UNLIMITED,
    };
    ExprValue::list(text.splitn(max_parts, separator).map(owned_text))
}

/// Iterates over the arguments, with each list replaced by its items.
fn flatten<'a, 'b>(arguments: &'b [ExprValue<'a>]) -> impl Iterator<Item = &'b ExprValue<'a>> {
    arguments.iter().flat_map(|argument| match argument {
        ExprValue::List(items) => &items[..],
        single => std::slice::from_ref(single),
    })
}

/// Collects the numbers to summarize from lists and single values. Booleans count as 0 and 1.
fn to_numbers(arguments: &[ExprValue<'_>]) -> Result<Vec<ExprNumber>, EvalError> {
    flatten(arguments)
        .map(|value| match value {
            ExprValue::Bool(value) => Ok(ExprNumber::Int((*value).into())),
            other => other.require_number(),
        })
        .collect()
}

/// Evaluates `sequence[from:to]`, for a list or for the bytes of a text.
fn slice<'a>(sequence: &ExprValue<'a>, from: &ExprValue<'_>, to: &ExprValue<'_>) -> EvalResult<'a> {
    match sequence {
        ExprValue::List(items) => {
            let range = slice_range(from, to, items.len())?;
            Ok(ExprValue::list(items[range].iter().cloned()))
        }
        ExprValue::Text(text) => {
            let range = slice_range(from, to, text.len())?;
            let part = text.get(range).ok_or(WRONG_ARGUMENTS)?;
            Ok(owned_text(part))
        }
        _ => Err(WRONG_ARGUMENTS),
    }
}

/// Returns the range that a slice covers in a sequence of `length`. It is empty if `from` is past `to`.
fn slice_range(from: &ExprValue<'_>, to: &ExprValue<'_>, length: usize) -> Result<Range<usize>, EvalError> {
    let end = slice_bound(to, length)?.unwrap_or(length);
    let start = slice_bound(from, length)?.unwrap_or(0);
    Ok(start.min(end)..end)
}

/// Converts a slice's bound to a position from 0 to `length`, or to `None` if the bound is nil.
/// A negative bound counts from the end.
fn slice_bound(bound: &ExprValue<'_>, length: usize) -> Result<Option<usize>, EvalError> {
    if matches!(bound, ExprValue::Nil) {
        return Ok(None);
    }
    let length = length as i128;
    let position = bound.to_integer().ok_or(WRONG_ARGUMENTS)?;
    let from_start = if position < 0 { position + length } else { position };
    Ok(Some(from_start.clamp(0, length) as usize))
}

/// Returns the name that expr-lang, the Go library whose language this is, has for the type of `value`.
fn type_name(value: &ExprValue<'_>) -> &'static str {
    match value {
        ExprValue::Nil => "nil",
        ExprValue::Bool(_) => "bool",
        ExprValue::Int(_) => "int",
        ExprValue::Float(_) => "float",
        ExprValue::Text(_) => "string",
        ExprValue::List(_) => "array",
        ExprValue::Map(_) => "map",
    }
}
