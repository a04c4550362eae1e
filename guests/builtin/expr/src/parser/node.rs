//! Builds expressions, and settles what can be settled while compiling.

use std::rc::Rc;

use super::{MAX_DEPTH, Parsed, too_deep};
use crate::expr::Op;
use crate::functions::Function;
use crate::lexer::Token;
use crate::operators::Operator;
use crate::pattern::Pattern;
use crate::{Expr, Input, Nothing, Stop, SyntaxError, Value};

/// An expression, with its place in the source and its depth.
#[derive(Clone)]
pub(super) struct Node {
    pub(super) expr: Expr,
    pub(super) offset: usize,
    depth: usize,
}

impl Node {
    pub(super) fn leaf(expr: Expr, offset: usize) -> Self {
        Self { expr, offset, depth: 0 }
    }

    /// A bare word that stands for its own text.
    pub(super) fn word(token: &Token<'_>) -> Self {
        Self::leaf(Expr::Const(token.text.to_owned().into()), token.offset)
    }

    /// Applies `op`, which stands at `offset`.
    pub(super) fn apply(op: Op, operands: Vec<Self>, offset: usize) -> Parsed {
        check_conditions(&op, &operands)?;
        let start = operands.first().map_or(offset, |first| first.offset.min(offset));
        let last_offset = operands.last().map_or(offset, |last| last.offset);
        let mut depth = 0;
        let mut exprs = Vec::new();
        for operand in operands {
            match operand.expr {
                // A long chain of `||` isn't deep.
                Expr::Apply(inner, chain) if inner == op && matches!(op, Op::And | Op::Or) => {
                    depth = depth.max(operand.depth);
                    if exprs.is_empty() { exprs = chain } else { exprs.extend(chain) }
                }
                expr => {
                    depth = depth.max(operand.depth + 1);
                    exprs.push(expr);
                }
            }
        }
        if depth > MAX_DEPTH {
            return Err(too_deep(offset));
        }
        let expr = match (&op, &exprs[..]) {
            (
                Op::Binary(Operator::Index | Operator::IndexOrNil),
                [Expr::Input(Input::All(section)), Expr::Const(Value::Text(key))],
            ) => Expr::Input(Input::Entry(*section, key.to_string())),
            (Op::Binary(Operator::In), [Expr::Const(Value::Text(key)), Expr::Input(Input::All(section))]) => {
                Expr::Input(Input::Has(*section, key.to_string()))
            }
            (Op::Binary(Operator::Matches(percent)), [_, Expr::Const(Value::Text(source))]) => {
                let pattern = Pattern::new(source, *percent).map_err(|error| {
                    SyntaxError::new(last_offset, format!("this isn't a regular expression: {error}"))
                })?;
                exprs.truncate(1);
                Expr::Apply(Op::Matches(Rc::new(pattern)), exprs)
            }
            _ => Expr::Apply(op, exprs),
        };
        Ok(Self { expr: fold(expr, offset)?, offset: start, depth })
    }
}

/// Refuses `name && x`, and `tag.type == 'a' || 'b'`.
fn check_conditions(op: &Op, operands: &[Node]) -> Result<(), SyntaxError> {
    let conditions = match op {
        Op::And | Op::Or | Op::Call(Function::Not) => operands.len(),
        Op::Choose => 1,
        _ => 0,
    };
    match operands.iter().take(conditions).find(|operand| !operand.expr.may_be_boolean()) {
        Some(wrong) => Err(SyntaxError::new(wrong.offset, "expected something that is true or false")),
        None => Ok(()),
    }
}

fn fold(expr: Expr, offset: usize) -> Result<Expr, SyntaxError> {
    if !matches!(&expr, Expr::Apply(_, operands) if operands.iter().all(|operand| matches!(operand, Expr::Const(_)))) {
        return Ok(expr);
    }
    match expr.evaluate(&Nothing).map(|value| value.owned()) {
        Ok(value) => Ok(Expr::Const(value)),
        Err(Stop::Failed(reason)) => Err(SyntaxError::new(offset, reason)),
        Err(Stop::Unknown) => Ok(expr),
    }
}
