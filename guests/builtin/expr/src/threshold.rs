//! The usual question about a sample, answered without the evaluator.

use std::cmp::Ordering;

use ccrt_guest::Number;

use crate::expr::Op;
use crate::operators::Operator;
use crate::{Expr, Input, Value};

/// A comparison of the sample with a number, such as `value > 90`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Threshold {
    limit: f64,
    /// The answers for a sample below, at and above the limit.
    answers: [bool; 3],
}

/// Up to here, floats hold every integer.
const EXACT: f64 = (1u64 << 53) as f64;

impl Expr {
    /// The expression as a threshold, if it is one.
    pub fn threshold(&self) -> Option<Threshold> {
        let Self::Apply(Op::Binary(operator), operands) = self else { return None };
        let [Self::Input(Input::Sample { boolean: false }), Self::Const(limit @ (Value::Int(_) | Value::Float(_)))] =
            &operands[..]
        else {
            return None;
        };
        let answers = match operator {
            Operator::Less => [true, false, false],
            Operator::LessOrEqual => [true, true, false],
            Operator::Equal => [false, true, false],
            Operator::GreaterOrEqual => [false, true, true],
            Operator::Greater => [false, false, true],
            _ => return None,
        };
        limit.to_f64().filter(|limit| limit.abs() < EXACT).map(|limit| Threshold { limit, answers })
    }
}

impl Threshold {
    /// Whether the expression holds for `sample`.
    #[inline]
    pub fn holds(self, sample: Number) -> bool {
        match sample.to_f64().partial_cmp(&self.limit) {
            Some(Ordering::Less) => self.answers[0],
            Some(Ordering::Equal) => self.answers[1],
            Some(Ordering::Greater) => self.answers[2],
            None => false,
        }
    }
}
