//! Scopes, which supply the inputs of an expression.
//!
//! A specialized expression is one that was simplified for one series, so that it reads only the sample.

use ccrt_guest::Sample;

use crate::{EvalError, Expr, ExprInput, ExprValue};

/// A supplier of the values that an expression reads, such as a message, a series or a group of samples.
pub trait ExprScope {
    /// Returns the value of `input`, or [`EvalError::Unknown`] if this scope lacks the value.
    fn get(&self, input: &ExprInput) -> Result<ExprValue<'_>, EvalError>;

    /// Returns the expression that replaces `input` in a specialized expression. It is called only
    /// for inputs that [`get`](Self::get) reports as unknown.
    fn stand_in(&self, input: &ExprInput) -> Expr {
        Expr::Input(input.clone())
    }
}

/// A scope in which every input is unknown, for evaluating constant expressions.
pub struct EmptyScope;

impl ExprScope for EmptyScope {
    fn get(&self, _: &ExprInput) -> Result<ExprValue<'_>, EvalError> {
        Err(EvalError::Unknown)
    }
}

/// The scope that supplies one sample's time and value, which are all that a specialized expression still reads.
pub struct SampleScope(pub Sample);

impl ExprScope for SampleScope {
    fn get(&self, input: &ExprInput) -> Result<ExprValue<'_>, EvalError> {
        let Self(sample) = self;
        match input {
            ExprInput::Time => Ok(ExprValue::seconds(sample.time)),
            _ => Ok(sample.value.into()),
        }
    }
}
