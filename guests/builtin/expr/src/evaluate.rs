//! Evaluates an expression, with operands from left to right.
//!
//! The scope supplies the inputs, such as a message's name. A local is a variable of `let`, or the list item `#`.

use std::rc::Rc;

use crate::expr::{ExprOperation, ListFunction};
use crate::value::EvalResult;
use crate::{EvalError, Expr, ExprScope, ExprValue};

/// The value that a local has during an evaluation. The bindings form a linked list on the stack, innermost first.
struct LocalBinding<'a, 'b> {
    /// The local's number, as in [`Expr::Local`].
    local: usize,
    value: ExprValue<'a>,
    /// The next binding further out, or `None` for the outermost.
    outer: Option<&'b LocalBinding<'a, 'b>>,
}

impl Expr {
    /// Returns the expression's value in `scope`.
    pub fn evaluate<'a>(&'a self, scope: &'a dyn ExprScope) -> EvalResult<'a> {
        self.evaluate_with(scope, None)
    }

    /// Evaluates the expression as a condition. A value that isn't a boolean is an error.
    pub fn holds(&self, scope: &dyn ExprScope) -> Result<bool, EvalError> {
        self.evaluate_with(scope, None)?.require_bool()
    }

    /// Returns the expression's value in `scope`, with `locals` bound.
    #[inline]
    fn evaluate_with<'a>(&'a self, scope: &'a dyn ExprScope, locals: Option<&LocalBinding<'a, '_>>) -> EvalResult<'a> {
        match self {
            Self::Const(value) => Ok(value.borrowed()),
            Self::Input(input) => scope.get(input),
            Self::Local(local) => read_local(*local, locals),
            Self::Fail(reason) => Err(EvalError::Failed(reason)),
            Self::Apply(operation, operands) => apply(operation, operands, scope, locals),
        }
    }
}

/// Returns the value of a local. The local is unknown if a part of an expression is evaluated
/// without the binding around it, as happens while specializing.
#[inline]
fn read_local<'a>(local: usize, mut locals: Option<&LocalBinding<'a, '_>>) -> EvalResult<'a> {
    while let Some(binding) = locals {
        if binding.local == local {
            return Ok(binding.value.clone());
        }
        locals = binding.outer;
    }
    Err(EvalError::Unknown)
}

/// Evaluates as many of the operands as `operation` needs, and returns the operation's result.
fn apply<'a>(
    operation: &'a ExprOperation,
    operands: &'a [Expr],
    scope: &'a dyn ExprScope,
    locals: Option<&LocalBinding<'a, '_>>,
) -> EvalResult<'a> {
    let evaluate = |operand: &'a Expr| operand.evaluate_with(scope, locals);
    let evaluate_all = || operands.iter().map(evaluate).collect::<Result<Vec<_>, _>>();

    match (operation, operands) {
        (ExprOperation::Binary(operator), [left, right]) => operator.apply(&evaluate(left)?, &evaluate(right)?),
        (ExprOperation::And | ExprOperation::Or, _) => {
            // One true operand decides `||`, and one false operand decides `&&`.
            let decisive = matches!(operation, ExprOperation::Or);
            for operand in operands {
                if evaluate(operand)?.require_bool()? == decisive {
                    return Ok(ExprValue::Bool(decisive));
                }
            }
            Ok(ExprValue::Bool(!decisive))
        }
        (ExprOperation::Coalesce, [first, fallback]) => match evaluate(first)? {
            ExprValue::Nil => evaluate(fallback),
            present => Ok(present),
        },
        (ExprOperation::Conditional, [condition, if_true, if_false]) => {
            let chosen = if evaluate(condition)?.require_bool()? { if_true } else { if_false };
            evaluate(chosen)
        }
        (&ExprOperation::Let(local), [initializer, body]) => {
            let binding = LocalBinding { local, value: evaluate(initializer)?, outer: locals };
            body.evaluate_with(scope, Some(&binding))
        }
        (&ExprOperation::ForEach(function, local), [list, body]) => {
            let ExprValue::List(items) = evaluate(list)? else { return Err(EvalError::Failed("expected a list")) };
            function.apply(&items, |item| {
                let binding = LocalBinding { local, value: item.clone(), outer: locals };
                body.evaluate_with(scope, Some(&binding))
            })
        }
        (ExprOperation::Matches(regex), [text]) => regex.test(&evaluate(text)?),
        // A call with one argument needs no vector.
        (ExprOperation::Call(function), [only]) => function.apply(&[evaluate(only)?]),
        (ExprOperation::Call(function), _) => function.apply(&evaluate_all()?),
        (ExprOperation::Topology(function, hwthreads), _) => function.apply(hwthreads, &evaluate_all()?),
        (ExprOperation::List, _) => Ok(ExprValue::list(evaluate_all()?)),
        (ExprOperation::Map, _) => {
            let keys_and_values = evaluate_all()?;
            let entries = keys_and_values.chunks_exact(2).map(|pair| (pair[0].to_string().into(), pair[1].clone()));
            Ok(ExprValue::Map(Rc::new(entries.collect())))
        }
        _ => Err(EvalError::Failed("wrong number of operands")),
    }
}

impl ListFunction {
    /// Calls `body` for each item until the result is certain, and returns that result.
    fn apply<'a>(self, items: &[ExprValue<'a>], body: impl Fn(&ExprValue<'a>) -> EvalResult<'a>) -> EvalResult<'a> {
        // For `map` these are the body's values, and otherwise the items for which the body holds.
        let mut collected = Vec::new();
        for item in items {
            let result = body(item)?;
            if self == Self::Map {
                collected.push(result);
                continue;
            }
            match (self, result.require_bool()?) {
                (Self::All, false) | (Self::None, true) => return Ok(ExprValue::Bool(false)),
                (Self::Any, true) => return Ok(ExprValue::Bool(true)),
                (Self::Find, true) => return Ok(item.clone()),
                (_, true) => collected.push(item.clone()),
                (_, false) => {}
            }
        }

        Ok(match self {
            Self::All | Self::None => ExprValue::Bool(true),
            Self::Any => ExprValue::Bool(false),
            Self::One => ExprValue::Bool(collected.len() == 1),
            Self::Count => ExprValue::Int(collected.len() as i128),
            Self::Find => ExprValue::Nil,
            Self::Filter | Self::Map => ExprValue::list(collected),
        })
    }
}
