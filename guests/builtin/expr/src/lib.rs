//! The language of conditions and aggregate functions: expr-lang as cc-lib runs it, together with
//! the forms in cc-metric-collector's manual.
//!
//! [`Environment::compile`] turns text into an [`Expr`], which is evaluated against a [`Scope`].
//! A scope may lack the sample. [`Expr::specialize`] then settles all that the rest decides, and
//! leaves the smaller expression that has to run for each sample.
//!
//! ```
//! use ccrt_expr::{Environment, Nothing, Value};
//!
//! let expr = Environment::new(Vec::new).compile("2 ** 3 in [7, 8]")?;
//! assert_eq!(expr.evaluate(&Nothing), Ok(Value::Bool(true)));
//! # Ok::<(), ccrt_expr::SyntaxError>(())
//! ```

mod environment;
mod evaluate;
mod expr;
mod functions;
mod lexer;
mod names;
mod operators;
mod parser;
mod pattern;
mod specialize;
mod threshold;
mod topology;
mod units;
mod value;

pub use environment::Environment;
pub use expr::{Expr, Input, Nothing, SampleScope, Scope, Section, Stop};
pub use lexer::SyntaxError;
pub use names::{look_up, warn_about_free_names};
pub use threshold::Threshold;
pub use topology::Level;
pub use units::{Prefix, Unit};
pub use value::Value;
