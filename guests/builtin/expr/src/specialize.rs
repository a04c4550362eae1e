//! Partial evaluation: settling what is known, and keeping the rest for later.

use crate::expr::Op;
use crate::functions::Function;
use crate::operators::Operator;
use crate::{Expr, Input, Scope, Stop, Value};

impl Expr {
    /// An expression that gives the same result as this one, for any sample, without reading what
    /// `scope` knows already.
    pub fn specialize(&self, scope: &dyn Scope) -> Self {
        match self.evaluate(scope) {
            Ok(value) => Self::Const(value.owned()),
            Err(Stop::Failed(reason)) => Self::Fail(reason),
            Err(Stop::Unknown) => self.residue(scope),
        }
    }

    /// Like [`specialize`](Self::specialize), for an expression that needs the sample.
    pub fn residue(&self, scope: &dyn Scope) -> Self {
        match self {
            Self::Input(input) => scope.stand_in(input),
            Self::Apply(op, operands) => {
                simplify(op, operands.iter().map(|operand| operand.specialize(scope)).collect())
            }
            other => other.clone(),
        }
    }

    /// Whether every sample makes this a number.
    fn is_sure_number(&self) -> bool {
        match self {
            Self::Const(Value::Int(_) | Value::Float(_)) => true,
            Self::Input(Input::Time | Input::Sample { boolean: false }) => true,
            // The other operators can overflow an integer.
            Self::Apply(Op::Binary(Operator::Divide | Operator::Power), operands) => {
                operands.iter().all(Self::is_sure_number)
            }
            _ => false,
        }
    }

    /// Whether every sample makes this true or false, so that skipping it hides no failure.
    fn is_sure_boolean(&self) -> bool {
        let is_sure =
            |operand: &Self| matches!(operand, Self::Const(_)) || operand.is_sure_number() || operand.is_sure_boolean();
        match self {
            Self::Const(Value::Bool(_)) | Self::Input(Input::Sample { boolean: true }) => true,
            Self::Apply(Op::And | Op::Or | Op::Call(Function::Not), operands) => {
                operands.iter().all(Self::is_sure_boolean)
            }
            Self::Apply(Op::Binary(Operator::Equal), operands) => operands.iter().all(is_sure),
            Self::Apply(Op::Binary(operator), operands) if operator.orders() => {
                operands.iter().all(Self::is_sure_number)
            }
            _ => false,
        }
    }

    /// Whether this is false or fails for every sample. As a whole condition, both mean false.
    pub fn never_holds(&self) -> bool {
        match self {
            Self::Const(value) => *value != Value::Bool(true),
            Self::Fail(_) => true,
            Self::Apply(Op::And, operands) => operands.iter().any(Self::never_holds),
            Self::Apply(Op::Or, operands) => operands.iter().all(Self::never_holds),
            _ => false,
        }
    }
}

fn simplify(op: &Op, mut operands: Vec<Expr>) -> Expr {
    if matches!(op, Op::And | Op::Or) {
        let decisive = *op == Op::Or;
        operands.retain(|operand| *operand != Expr::Const(Value::Bool(!decisive)));
        if let Some(at) = operands.iter().position(|operand| *operand == Expr::Const(Value::Bool(decisive))) {
            operands.truncate(at + 1);
            if operands.iter().all(Expr::is_sure_boolean) {
                return Expr::Const(Value::Bool(decisive));
            }
        }
        if matches!(&operands[..], [only] if only.is_sure_boolean()) {
            return operands.remove(0);
        }
    }
    Expr::Apply(op.clone(), operands)
}
