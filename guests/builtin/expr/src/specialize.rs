//! Partial evaluation: evaluates what a scope knows already, and keeps the rest for each sample.
//!
//! A scope supplies an expression's inputs. Here it usually knows a series' name and tags, but no sample.

use crate::expr::ExprOperation;
use crate::functions::BuiltinFunction;
use crate::operators::BinaryOperator;
use crate::{EvalError, Expr, ExprInput, ExprScope, ExprValue};

impl Expr {
    /// Returns an expression that gives the same result as this one for any sample, without
    /// reading what `scope` knows already.
    pub fn specialize(&self, scope: &dyn ExprScope) -> Self {
        match self.evaluate(scope) {
            Ok(value) => Self::Const(value.owned()),
            Err(EvalError::Failed(reason)) => Self::Fail(reason),
            Err(EvalError::Unknown) => self.specialize_unknown(scope),
        }
    }

    /// Does the same as [`specialize`](Self::specialize), for a caller who has just evaluated the
    /// expression in `scope` and got [`EvalError::Unknown`].
    pub fn specialize_unknown(&self, scope: &dyn ExprScope) -> Self {
        match self {
            Self::Input(input) => scope.stand_in(input),
            Self::Apply(operation, operands) => {
                let operands = operands.iter().map(|operand| operand.specialize(scope)).collect();
                match operation {
                    ExprOperation::And | ExprOperation::Or => simplify_logic(operation, operands),
                    _ => Self::Apply(operation.clone(), operands),
                }
            }
            other => other.clone(),
        }
    }

    /// Returns whether the expression is false or fails for every sample. For a whole condition,
    /// a failure counts as false.
    pub fn never_holds(&self) -> bool {
        match self {
            Self::Const(value) => *value != ExprValue::Bool(true),
            Self::Fail(_) => true,
            Self::Apply(ExprOperation::And, operands) => operands.iter().any(Self::never_holds),
            Self::Apply(ExprOperation::Or, operands) => operands.iter().all(Self::never_holds),
            _ => false,
        }
    }

    /// Returns whether the expression gives a number for every sample.
    fn is_always_number(&self) -> bool {
        match self {
            Self::Const(ExprValue::Int(_) | ExprValue::Float(_)) => true,
            Self::Input(ExprInput::Time | ExprInput::Sample { boolean: false }) => true,
            // The other operators can overflow an integer.
            Self::Apply(ExprOperation::Binary(BinaryOperator::Divide | BinaryOperator::Power), operands) => {
                operands.iter().all(Self::is_always_number)
            }
            _ => false,
        }
    }

    /// Returns whether the expression gives a boolean for every sample, so that skipping the
    /// expression hides no failure.
    fn is_always_boolean(&self) -> bool {
        match self {
            Self::Const(ExprValue::Bool(_)) | Self::Input(ExprInput::Sample { boolean: true }) => true,
            Self::Apply(
                ExprOperation::And | ExprOperation::Or | ExprOperation::Call(BuiltinFunction::Not),
                operands,
            ) => operands.iter().all(Self::is_always_boolean),
            Self::Apply(ExprOperation::Binary(BinaryOperator::Equal), operands) => {
                operands.iter().all(Self::never_fails)
            }
            Self::Apply(ExprOperation::Binary(operator), operands) if operator.is_ordering() => {
                operands.iter().all(Self::is_always_number)
            }
            _ => false,
        }
    }

    /// Returns whether the expression is certain to give a value for every sample.
    fn never_fails(&self) -> bool {
        matches!(self, Self::Const(_)) || self.is_always_number() || self.is_always_boolean()
    }
}

/// Builds `&&` or `||` from specialized operands, without the operands that can't matter.
fn simplify_logic(operation: &ExprOperation, mut operands: Vec<Expr>) -> Expr {
    let is_or = *operation == ExprOperation::Or;
    let neutral = Expr::Const(ExprValue::Bool(!is_or));
    let decisive = Expr::Const(ExprValue::Bool(is_or));

    operands.retain(|operand| *operand != neutral);
    if let Some(position) = operands.iter().position(|operand| *operand == decisive) {
        operands.truncate(position + 1);
        // The operands before the decisive one have to stay if one of them may fail.
        if operands.iter().all(Expr::is_always_boolean) {
            return decisive;
        }
    }

    if matches!(&operands[..], [only] if only.is_always_boolean()) {
        return operands.remove(0);
    }
    Expr::Apply(operation.clone(), operands)
}
