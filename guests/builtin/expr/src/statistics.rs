//! The functions that summarize many numbers, such as `sum`, `median` and `stddev`.

use std::cmp::Ordering;

use crate::operators::BinaryOperator;
use crate::value::{EvalResult, ExprNumber};
use crate::{EvalError, ExprValue};

const NO_NUMBERS: EvalError = EvalError::Failed("there is no number to summarize");

/// Returns the sum, which is an integer if all the numbers are, and 0 if there are none.
pub(crate) fn sum(numbers: &[ExprNumber]) -> Result<ExprNumber, EvalError> {
    let mut sum = ExprNumber::Int(0);
    for &number in numbers {
        sum = BinaryOperator::Add.calculate(sum, number)?;
    }
    Ok(sum)
}

pub(crate) fn mean(numbers: &[ExprNumber]) -> Result<f64, EvalError> {
    if numbers.is_empty() {
        return Err(NO_NUMBERS);
    }
    Ok(sum(numbers)?.to_f64() / numbers.len() as f64)
}

pub(crate) fn min(numbers: &[ExprNumber]) -> Result<ExprNumber, EvalError> {
    numbers.iter().copied().min_by(order).ok_or(NO_NUMBERS)
}

pub(crate) fn max(numbers: &[ExprNumber]) -> Result<ExprNumber, EvalError> {
    numbers.iter().copied().max_by(order).ok_or(NO_NUMBERS)
}

/// Orders two numbers. NaN counts as equal to every number.
fn order(a: &ExprNumber, b: &ExprNumber) -> Ordering {
    a.compare(*b).unwrap_or(Ordering::Equal)
}

/// Returns the standard deviation of the numbers as a whole population.
pub(crate) fn standard_deviation(numbers: &[ExprNumber]) -> Result<f64, EvalError> {
    let mean = mean(numbers)?;
    let sum_of_squares: f64 = numbers.iter().map(|number| (number.to_f64() - mean).powi(2)).sum();
    Ok((sum_of_squares / numbers.len() as f64).sqrt())
}

/// Returns the percentile for a `rank` from 0 to 100. It interpolates between the two nearest
/// numbers, as NumPy does by default.
pub(crate) fn percentile(numbers: &[ExprNumber], rank: f64) -> EvalResult<'static> {
    if !(0.0..=100.0).contains(&rank) {
        return Err(EvalError::Failed("a percentile is from 0 to 100"));
    }
    let mut floats: Vec<f64> = numbers.iter().map(|number| number.to_f64()).collect();
    let last_index = floats.len().checked_sub(1).ok_or(NO_NUMBERS)?;
    let position = last_index as f64 * rank / 100.0;

    let (_, &mut lower, above) = floats.select_nth_unstable_by(position as usize, f64::total_cmp);
    let upper = above.iter().copied().min_by(f64::total_cmp).unwrap_or(lower);
    Ok(ExprValue::Float(lower + (upper - lower) * position.fract()))
}
