//! The errors of compiling and of evaluating an expression.

use ccrt_guest::Problem;

/// The reason why an expression doesn't compile.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExprSyntaxError {
    /// The position of the mistake, in bytes from the start of the expression.
    pub offset: usize,
    /// The explanation for the operator.
    pub message: String,
}

impl ExprSyntaxError {
    pub(crate) fn new(offset: usize, message: impl Into<String>) -> Self {
        Self { offset, message: message.into() }
    }

    /// Converts the error into one about the configuration. `location` names the key or the value
    /// that holds the expression, and the message of `location` is discarded.
    pub fn into_problem(self, location: Problem) -> Problem {
        Problem { message: self.message, offset: u32::try_from(self.offset).ok(), ..location }
    }
}

/// The reason why evaluating an expression gives no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvalError {
    /// The expression reads an input that isn't available, usually a sample while only its series is known.
    Unknown,
    /// The expression can't be evaluated. The text gives the reason, for the log.
    Failed(&'static str),
}
