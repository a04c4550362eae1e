//! Evaluation, from left to right.

use std::rc::Rc;

use crate::expr::{Each, Op};
use crate::{Expr, Scope, Stop, Value};

pub(crate) type Outcome<'a> = Result<Value<'a>, Stop>;

/// The locals that are bound, innermost first.
struct Bound<'a, 'b> {
    local: usize,
    value: Value<'a>,
    outer: Option<&'b Bound<'a, 'b>>,
}

#[inline]
pub(crate) fn truth(value: &Value<'_>) -> Result<bool, Stop> {
    match value {
        Value::Bool(value) => Ok(*value),
        _ => Err(Stop::Failed("expected true or false")),
    }
}

impl Expr {
    /// The expression's value.
    pub fn evaluate<'a>(&'a self, scope: &'a dyn Scope) -> Outcome<'a> {
        self.value(scope, None)
    }

    /// The expression's value as a condition.
    pub fn holds(&self, scope: &dyn Scope) -> Result<bool, Stop> {
        truth(&self.value(scope, None)?)
    }

    #[inline]
    fn value<'a>(&'a self, scope: &'a dyn Scope, bound: Option<&Bound<'a, '_>>) -> Outcome<'a> {
        match self {
            Self::Const(value) => Ok(value.borrowed()),
            Self::Input(input) => scope.get(input),
            Self::Local(local) => {
                let binding = std::iter::successors(bound, |bound| bound.outer).find(|bound| bound.local == *local);
                binding.map(|binding| binding.value.clone()).ok_or(Stop::Unknown)
            }
            Self::Fail(reason) => Err(Stop::Failed(reason)),
            Self::Apply(op, operands) => apply(op, operands, scope, bound),
        }
    }
}

fn apply<'a>(op: &'a Op, operands: &'a [Expr], scope: &'a dyn Scope, bound: Option<&Bound<'a, '_>>) -> Outcome<'a> {
    let value = |operand: &'a Expr| operand.value(scope, bound);
    let values = || operands.iter().map(value).collect::<Result<Vec<_>, _>>();
    match (op, operands) {
        (Op::Binary(operator), [left, right]) => operator.apply(&value(left)?, &value(right)?),
        (Op::And | Op::Or, _) => {
            let decisive = matches!(op, Op::Or);
            for operand in operands {
                if truth(&value(operand)?)? == decisive {
                    return Ok(Value::Bool(decisive));
                }
            }
            Ok(Value::Bool(!decisive))
        }
        (Op::Coalesce, [first, second]) => match value(first)? {
            Value::Nil => value(second),
            present => Ok(present),
        },
        (Op::Choose, [condition, yes, no]) => value(if truth(&value(condition)?)? { yes } else { no }),
        (&Op::Let(local), [first, body]) => {
            body.value(scope, Some(&Bound { local, value: value(first)?, outer: bound }))
        }
        (&Op::Each(each, local), [list, body]) => {
            let Value::List(items) = value(list)? else { return Err(Stop::Failed("expected a list")) };
            each.apply(&items, |item| body.value(scope, Some(&Bound { local, value: item.clone(), outer: bound })))
        }
        (Op::Matches(pattern), [text]) => pattern.apply(&value(text)?),
        (Op::Call(function), [only]) => function.apply(&[value(only)?]),
        (Op::Call(function), _) => function.apply(&values()?),
        (Op::Topology(query, hwthreads), _) => query.apply(hwthreads, &values()?),
        (Op::List, _) => Ok(Value::list(values()?)),
        (Op::Map, _) => {
            let entries = values()?.chunks_exact(2).map(|pair| (pair[0].to_string().into(), pair[1].clone())).collect();
            Ok(Value::Map(Rc::new(entries)))
        }
        _ => Err(Stop::Failed("wrong number of operands")),
    }
}

impl Each {
    fn apply<'a>(self, items: &[Value<'a>], body: impl Fn(&Value<'a>) -> Outcome<'a>) -> Outcome<'a> {
        let mut kept = Vec::new();
        for item in items {
            let result = body(item)?;
            if self == Self::Map {
                kept.push(result);
                continue;
            }
            match (self, truth(&result)?) {
                (Self::All, false) | (Self::None, true) => return Ok(Value::Bool(false)),
                (Self::Any, true) => return Ok(Value::Bool(true)),
                (Self::Find, true) => return Ok(item.clone()),
                (_, true) => kept.push(item.clone()),
                (_, false) => {}
            }
        }
        Ok(match self {
            Self::All | Self::None => Value::Bool(true),
            Self::Any => Value::Bool(false),
            Self::One => Value::Bool(kept.len() == 1),
            Self::Count => Value::Int(kept.len() as i128),
            Self::Find => Value::Nil,
            Self::Filter | Self::Map => Value::list(kept),
        })
    }
}
