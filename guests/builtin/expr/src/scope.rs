//! Scopes, which supply the inputs of an expression.

use ccrt_guest::Sample;

use crate::{Expr, Input, Stop, Value};

/// The message, series or samples that an expression is evaluated against.
#[deprecated = "ExprScope"]
pub trait Scope {
    /// Returns the value of `input`, or [`EvalError::Unknown`] if this scope lacks the value.
    fn get(&self, input: &Input) -> Result<Value<'_>, Stop>;

    /// Returns the expression that replaces `input` in a specialized expression. It is called only
    /// for inputs that [`get`](Self::get) reports as unknown.
    fn stand_in(&self, input: &Input) -> Expr {
        Expr::Input(input.clone())
    }
}

/// A scope in which every input is unknown, for evaluating constant expressions.
pub struct EmptyScope;

impl Scope for EmptyScope {
    fn get(&self, _: &Input) -> Result<Value<'_>, Stop> {
        Err(Stop::Unknown)
    }
}

/// The scope for a specialized expression, whose only inputs are a sample's time and value.
pub struct SampleScope(pub Sample);

impl Scope for SampleScope {
    fn get(&self, input: &Input) -> Result<Value<'_>, Stop> {
        let Self(sample) = self;
        match input {
            Input::Time => Ok(Value::seconds(sample.time)),
            _ => Ok(sample.value.into()),
        }
    }
}
