//! A fast path for the most common condition on a sample, which needs no evaluator.

use std::cmp::Ordering;

use ccrt_guest::Number;

use crate::expr::ExprOperation;
use crate::operators::BinaryOperator;
use crate::{Expr, ExprInput, ExprValue};

/// The bound up to which floats hold every integer.
const MAX_EXACT_INTEGER: f64 = (1u64 << 53) as f64;

/// A comparison of the sample with a constant number, such as `value > 90`. The rules test it in place of the
/// equivalent [`Expr`], because that is faster than evaluating the expression.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SampleThreshold {
    limit: f64,
    /// True if the comparison holds for a sample below `limit`.
    holds_below: bool,
    /// True if the comparison holds for a sample that equals `limit`.
    holds_at_limit: bool,
    /// True if the comparison holds for a sample above `limit`.
    holds_above: bool,
}

impl Expr {
    /// Converts a result of [`Expr::specialize`] to a threshold. Returns `None` if the expression has
    /// another form, or if its limit is too large to be compared exactly as a float.
    pub fn threshold(&self) -> Option<SampleThreshold> {
        use BinaryOperator::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual};

        let Self::Apply(ExprOperation::Binary(operator), operands) = self else { return None };
        let [Self::Input(ExprInput::Sample { boolean: false }), Self::Const(limit)] = &operands[..] else {
            return None;
        };
        let is_comparison = *operator == Equal || operator.is_ordering();
        if !is_comparison || !matches!(limit, ExprValue::Int(_) | ExprValue::Float(_)) {
            return None;
        }

        let limit = limit.to_f64().filter(|limit| limit.abs() < MAX_EXACT_INTEGER)?;
        Some(SampleThreshold {
            limit,
            holds_below: matches!(operator, Less | LessOrEqual),
            holds_at_limit: matches!(operator, LessOrEqual | Equal | GreaterOrEqual),
            holds_above: matches!(operator, GreaterOrEqual | Greater),
        })
    }
}

impl SampleThreshold {
    /// Returns whether the comparison holds for `sample`. It never holds for NaN.
    #[inline]
    pub fn holds(self, sample: Number) -> bool {
        match sample.to_f64().partial_cmp(&self.limit) {
            Some(Ordering::Less) => self.holds_below,
            Some(Ordering::Equal) => self.holds_at_limit,
            Some(Ordering::Greater) => self.holds_above,
            None => false,
        }
    }
}
