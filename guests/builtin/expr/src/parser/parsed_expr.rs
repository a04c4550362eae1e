//! Builds the tree of an expression, with the checks and optimizations that compiling allows.

use std::rc::Rc;

use crate::expr::ExprOperation;
use crate::functions::BuiltinFunction;
use crate::operators::BinaryOperator;
use crate::pattern::CachedRegex;
use crate::{EmptyScope, EvalError, Expr, ExprInput, ExprSyntaxError, ExprValue};

/// The deepest nesting. It bounds the recursion of the parser, and of all code that walks an [`Expr`].
pub(super) const MAX_DEPTH: usize = 100;

/// The result of parsing one construct.
pub(super) type ParseResult = Result<ParsedExpr, ExprSyntaxError>;

/// A parsed part of an expression, with its position for error messages and its depth for the nesting limit.
#[derive(Clone)]
pub(super) struct ParsedExpr {
    pub(super) expr: Expr,
    /// The position at which the expression starts, in bytes from the start of the source.
    pub(super) offset: usize,
    /// The height of the expression's tree, which is 0 for a leaf.
    depth: usize,
}

impl ParsedExpr {
    /// Wraps an expression that has no operands.
    pub(super) fn leaf(expr: Expr, offset: usize) -> Self {
        Self { expr, offset, depth: 0 }
    }

    pub(super) fn constant(value: ExprValue<'static>, offset: usize) -> Self {
        Self::leaf(Expr::Const(value), offset)
    }

    /// Builds the expression that applies `operation`, whose token is at `offset`, to `operands`.
    pub(super) fn apply(operation: ExprOperation, operands: Vec<Self>, offset: usize) -> ParseResult {
        check_boolean_operands(&operation, &operands)?;
        let start_offset = operands.first().map_or(offset, |first| first.offset.min(offset));
        let last_operand_offset = operands.last().map_or(offset, |last| last.offset);

        let is_logical = matches!(operation, ExprOperation::And | ExprOperation::Or);
        let mut depth = 0;
        let mut operand_exprs = Vec::new();
        for operand in operands {
            match operand.expr {
                // A chain of `&&` or of `||` becomes one node, so that a long chain isn't deep.
                Expr::Apply(inner, chain) if is_logical && inner == operation => {
                    depth = depth.max(operand.depth);
                    if operand_exprs.is_empty() {
                        // Reusing the vector keeps the parsing of a long chain linear.
                        operand_exprs = chain;
                    } else {
                        operand_exprs.extend(chain);
                    }
                }
                expr => {
                    depth = depth.max(operand.depth + 1);
                    operand_exprs.push(expr);
                }
            }
        }
        if depth > MAX_DEPTH {
            return Err(too_deep(offset));
        }

        let expr = build_optimized(operation, operand_exprs, last_operand_offset)?;
        Ok(Self { expr: fold_constants(expr, offset)?, offset: start_offset, depth })
    }
}

pub(super) fn too_deep(offset: usize) -> ExprSyntaxError {
    ExprSyntaxError::new(offset, format!("the expression is nested more than {MAX_DEPTH} deep"))
}

/// Refuses an operand that must be a boolean but can't be, as in `name && x` and in
/// `tag.type == 'a' || 'b'`.
fn check_boolean_operands(operation: &ExprOperation, operands: &[ParsedExpr]) -> Result<(), ExprSyntaxError> {
    let boolean_count = match operation {
        ExprOperation::And | ExprOperation::Or | ExprOperation::Call(BuiltinFunction::Not) => operands.len(),
        ExprOperation::Conditional => 1,
        _ => 0,
    };
    for operand in operands.iter().take(boolean_count) {
        if !operand.expr.may_be_boolean() {
            return Err(ExprSyntaxError::new(operand.offset, "expected something that is true or false"));
        }
    }
    Ok(())
}

/// Builds an operation's node. A constant key in the tags, meta or fields becomes a single input, and a constant
/// regular expression is compiled now.
fn build_optimized(
    operation: ExprOperation,
    mut operands: Vec<Expr>,
    last_operand_offset: usize,
) -> Result<Expr, ExprSyntaxError> {
    let ExprOperation::Binary(operator) = operation else { return Ok(Expr::Apply(operation, operands)) };

    match (operator, &operands[..]) {
        (
            BinaryOperator::Index | BinaryOperator::IndexOrNil,
            [Expr::Input(ExprInput::All(section)), Expr::Const(ExprValue::Text(key))],
        ) => Ok(Expr::Input(ExprInput::Entry(*section, key.to_string()))),
        (BinaryOperator::In, [Expr::Const(ExprValue::Text(key)), Expr::Input(ExprInput::All(section))]) => {
            Ok(Expr::Input(ExprInput::Has(*section, key.to_string())))
        }
        (BinaryOperator::Matches(escapes), [_, Expr::Const(ExprValue::Text(source))]) => {
            let regex = CachedRegex::new(source, escapes).map_err(|error| {
                ExprSyntaxError::new(last_operand_offset, format!("this isn't a regular expression: {error}"))
            })?;
            operands.truncate(1);
            Ok(Expr::Apply(ExprOperation::Matches(Rc::new(regex)), operands))
        }
        _ => Ok(Expr::Apply(operation, operands)),
    }
}

/// Evaluates an operation whose operands are all constant. A failure is a syntax error at `offset`.
fn fold_constants(expr: Expr, offset: usize) -> Result<Expr, ExprSyntaxError> {
    let Expr::Apply(_, operands) = &expr else { return Ok(expr) };
    if !operands.iter().all(|operand| matches!(operand, Expr::Const(_))) {
        return Ok(expr);
    }
    match expr.evaluate(&EmptyScope).map(|value| value.owned()) {
        Ok(value) => Ok(Expr::Const(value)),
        Err(EvalError::Failed(reason)) => Err(ExprSyntaxError::new(offset, reason)),
        Err(EvalError::Unknown) => Ok(expr),
    }
}
