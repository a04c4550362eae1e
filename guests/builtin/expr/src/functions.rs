//! The functions on numbers, text and lists.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use crate::evaluate::{Outcome, truth};
use crate::operators::{Operator, compare, index, number};
use crate::value::Numeric;
use crate::{Stop, Value};

const ANY: usize = usize::MAX;

/// Declares the functions, each with its names and how many arguments it takes.
macro_rules! functions {
    ($($variant:ident [$($name:literal),*] $arguments:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Function { $($variant),* }

        pub(crate) const FUNCTIONS: &[(&str, Function, RangeInclusive<usize>)] =
            &[$($(($name, Function::$variant, $arguments),)*)*];
    };
}

functions! {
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
    Sum ["sum"] 1..=ANY;
    Mean ["avg", "mean"] 1..=ANY;
    Min ["min"] 1..=ANY;
    Max ["max"] 1..=ANY;
    Median ["median"] 1..=ANY;
    Deviation ["stddev"] 1..=ANY;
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
    Concat ["concat"] 1..=ANY;
    BitAnd ["bitand"] 2..=2;
    BitOr ["bitor"] 2..=2;
    BitXor ["bitxor"] 2..=2;
}

const WRONG_ARGUMENTS: Stop = Stop::Failed("a function got the wrong kind of argument");

impl Function {
    pub(crate) fn may_be_boolean(self) -> bool {
        matches!(self, Self::Not | Self::HasPrefix | Self::HasSuffix | Self::First | Self::Last | Self::Get)
    }

    pub(crate) fn apply<'a>(self, arguments: &[Value<'a>]) -> Outcome<'a> {
        let float = |value, function: fn(f64) -> f64| Ok(Value::Float(function(number(value)?.to_f64())));
        let bits = |a: &Value<'_>, b: &Value<'_>, function: fn(i128, i128) -> i128| {
            a.whole().zip(b.whole()).map(|(a, b)| Value::Int(function(a, b))).ok_or(WRONG_ARGUMENTS)
        };
        match (self, arguments) {
            (Self::Not, [value]) => Ok(Value::Bool(!truth(value)?)),
            (Self::Negate, [value]) => Operator::Multiply.calculate(number(value)?, Numeric::Int(-1)).map(Into::into),
            (Self::Slice, [whole, from, to]) => slice(whole, from, to),
            (Self::Int, [Value::Bool(value)]) => Ok(Value::Int((*value).into())),
            (Self::Int, [value]) => Ok(Value::Int(value.whole().unwrap_or(number(value)?.to_f64() as i128))),
            (Self::Float, [value]) => float(value, |value| value),
            (Self::String, [value]) => Ok(value.to_string().into()),
            (Self::Type, [value]) => Ok(Value::text(type_name(value))),
            (Self::Len, [Value::Text(text)]) => Ok(Value::Int(text.chars().count() as i128)),
            (Self::Len, [Value::List(items)]) => Ok(Value::Int(items.len() as i128)),
            (Self::Len, [Value::Map(entries)]) => Ok(Value::Int(entries.len() as i128)),
            (Self::Abs, [Value::Int(value)]) => Ok(Value::Int(value.saturating_abs())),
            (Self::Abs, [value]) => float(value, f64::abs),
            (Self::Ceil, [value]) => float(value, f64::ceil),
            (Self::Floor, [value]) => float(value, f64::floor),
            (Self::Round, [value]) => float(value, f64::round),
            (Self::Sqrt, [value]) => float(value, f64::sqrt),
            (Self::BitAnd, [a, b]) => bits(a, b, |a, b| a & b),
            (Self::BitOr, [a, b]) => bits(a, b, |a, b| a | b),
            (Self::BitXor, [a, b]) => bits(a, b, |a, b| a ^ b),
            (Self::Sum | Self::Mean | Self::Min | Self::Max | Self::Median | Self::Deviation, _) => {
                self.summarize(&numbers(arguments)?)
            }
            (Self::Percentile, [_, rank]) => percentile(&numbers(&arguments[..1])?, number(rank)?.to_f64()),
            (Self::First, [Value::List(items)]) => Ok(items.first().cloned().unwrap_or(Value::Nil)),
            (Self::Last, [Value::List(items)]) => Ok(items.last().cloned().unwrap_or(Value::Nil)),
            (Self::Get, [container, key]) => Ok(index(container, key).unwrap_or(Value::Nil)),
            (Self::Keys, [Value::Map(entries)]) => {
                Ok(Value::list(entries.iter().map(|entry| Value::Text(entry.0.clone()))))
            }
            (Self::Values, [Value::Map(entries)]) => Ok(Value::list(entries.iter().map(|entry| entry.1.clone()))),
            (Self::Concat, _) => Ok(Value::list(flatten(arguments).cloned())),
            (Self::Join, [Value::List(items), separator @ ..]) => {
                let separator = separator.first().map(Value::to_string).unwrap_or_default();
                Ok(items.iter().map(Value::to_string).collect::<Vec<_>>().join(&separator).into())
            }
            (_, [Value::Text(text), further @ ..]) => self.on_text(text, further),
            _ => Err(WRONG_ARGUMENTS),
        }
    }

    fn on_text(self, text: &str, further: &[Value<'_>]) -> Outcome<'static> {
        let owned = |text: &str| Value::from(text.to_owned());
        let position = |at: Option<usize>| Value::Int(at.map_or(-1, |at| at as i128));
        Ok(match (self, further) {
            (Self::Lower, []) => text.to_lowercase().into(),
            (Self::Upper, []) => text.to_uppercase().into(),
            (Self::Trim, []) => owned(text.trim()),
            (Self::Trim, [Value::Text(set)]) => owned(text.trim_matches(|character| set.contains(character))),
            (Self::TrimPrefix, [Value::Text(part)]) => owned(text.strip_prefix(&**part).unwrap_or(text)),
            (Self::TrimSuffix, [Value::Text(part)]) => owned(text.strip_suffix(&**part).unwrap_or(text)),
            (Self::HasPrefix, [Value::Text(part)]) => Value::Bool(text.starts_with(&**part)),
            (Self::HasSuffix, [Value::Text(part)]) => Value::Bool(text.ends_with(&**part)),
            (Self::IndexOf, [Value::Text(part)]) => position(text.find(&**part)),
            (Self::LastIndexOf, [Value::Text(part)]) => position(text.rfind(&**part)),
            (Self::Replace, [Value::Text(old), Value::Text(new)]) => text.replace(&**old, new).into(),
            (Self::Split, [Value::Text(separator), ..]) if separator.is_empty() => {
                Value::list(text.chars().map(|character| character.to_string().into()))
            }
            (Self::Split, [Value::Text(separator), most @ ..]) => {
                let most = most.first().and_then(Value::whole).and_then(|most| most.try_into().ok()).unwrap_or(ANY);
                Value::list(text.splitn(most, &**separator).map(owned))
            }
            _ => return Err(WRONG_ARGUMENTS),
        })
    }

    fn summarize(self, numbers: &[Numeric]) -> Outcome<'static> {
        let sum = || numbers.iter().try_fold(Numeric::Int(0), |sum, &next| Operator::Add.calculate(sum, next));
        let mean = || Ok(sum()?.to_f64() / numbers.len() as f64);
        let order =
            |a: &Numeric, b: &Numeric| compare(&(*a).into(), &(*b).into()).ok().flatten().unwrap_or(Ordering::Equal);
        match self {
            Self::Sum => sum().map(Into::into),
            _ if numbers.is_empty() => Err(NO_NUMBERS),
            Self::Min => numbers.iter().copied().min_by(order).map(Into::into).ok_or(NO_NUMBERS),
            Self::Max => numbers.iter().copied().max_by(order).map(Into::into).ok_or(NO_NUMBERS),
            Self::Median => percentile(numbers, 50.0),
            Self::Deviation => {
                let mean: f64 = mean()?;
                let squares: f64 = numbers.iter().map(|number| (number.to_f64() - mean).powi(2)).sum();
                Ok(Value::Float((squares / numbers.len() as f64).sqrt()))
            }
            _ => mean().map(Value::Float),
        }
    }
}

const NO_NUMBERS: Stop = Stop::Failed("there is no number to summarize");

fn flatten<'a, 'b>(arguments: &'b [Value<'a>]) -> impl Iterator<Item = &'b Value<'a>> {
    arguments.iter().flat_map(|argument| match argument {
        Value::List(items) => &items[..],
        single => std::slice::from_ref(single),
    })
}

/// In a summary, booleans count as 0 and 1.
fn numbers(arguments: &[Value<'_>]) -> Result<Vec<Numeric>, Stop> {
    let convert = |value: &Value<'_>| match value {
        Value::Bool(value) => Ok(Numeric::Int((*value).into())),
        other => number(other),
    };
    flatten(arguments).map(convert).collect()
}

/// Interpolates between the two nearest ranks, as NumPy does by default.
fn percentile(numbers: &[Numeric], rank: f64) -> Outcome<'static> {
    if !(0.0..=100.0).contains(&rank) {
        return Err(Stop::Failed("a percentile is from 0 to 100"));
    }
    let mut floats: Vec<f64> = numbers.iter().map(|number| number.to_f64()).collect();
    let place = floats.len().checked_sub(1).ok_or(NO_NUMBERS)? as f64 * rank / 100.0;
    let (_, &mut lower, above) = floats.select_nth_unstable_by(place as usize, f64::total_cmp);
    let upper = above.iter().copied().min_by(f64::total_cmp).unwrap_or(lower);
    Ok(Value::Float(lower + (upper - lower) * place.fract()))
}

fn slice<'a>(whole: &Value<'a>, from: &Value<'_>, to: &Value<'_>) -> Outcome<'a> {
    let range = |length: usize| {
        let place = |bound: &Value<'_>, default: usize| match (bound, bound.whole()) {
            (Value::Nil, _) => Ok(default),
            (_, Some(at)) => Ok(if at < 0 { at + length as i128 } else { at }.clamp(0, length as i128) as usize),
            _ => Err(WRONG_ARGUMENTS),
        };
        let end = place(to, length)?;
        Ok(place(from, 0)?.min(end)..end)
    };
    match whole {
        Value::List(items) => Ok(Value::list(items[range(items.len())?].iter().cloned())),
        Value::Text(text) => text.get(range(text.len())?).map(|part| part.to_owned().into()).ok_or(WRONG_ARGUMENTS),
        _ => Err(WRONG_ARGUMENTS),
    }
}

fn type_name(value: &Value<'_>) -> &'static str {
    match value {
        Value::Nil => "nil",
        Value::Bool(_) => "bool",
        Value::Int(_) => "int",
        Value::Float(_) => "float",
        Value::Text(_) => "string",
        Value::List(_) => "array",
        Value::Map(_) => "map",
    }
}
