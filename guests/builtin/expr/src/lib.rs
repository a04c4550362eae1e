//! The language of conditions and aggregate functions: expr-lang as cc-lib runs it, together with
//! the forms in cc-metric-collector's manual. expr-lang is a Go library for expressions, and cc-lib is the
//! library beneath cc-metric-collector, ClusterCockpit's node agent.
//!
//! [`ExprEnvironment::compile`] turns text into an [`Expr`]. Evaluating an expression gives an
//! [`ExprValue`] or an [`EvalError`], and reads the message through an [`ExprScope`].
//!
//! A scope may know a series but lack the sample. [`Expr::specialize`] then evaluates all that
//! depends on the series alone, and leaves a smaller expression to run for each sample.
//!
//! The crate also has [`PrefixedUnit`], with which the rules and the aggregates convert values.
//!
//! ```
//! use ccrt_expr::{EmptyScope, ExprEnvironment};
//!
//! let expr = ExprEnvironment::new(Vec::new).compile("2 ** 3 in [7, 8]")?;
//! assert_eq!(expr.holds(&EmptyScope), Ok(true));
//! # Ok::<(), ccrt_expr::ExprSyntaxError>(())
//! ```

mod environment;
mod error;
mod evaluate;
mod expr;
mod functions;
mod input;
mod lexer;
mod names;
mod operators;
mod parser;
mod pattern;
mod scope;
mod series_scope;
mod specialize;
mod statistics;
mod threshold;
mod topology;
mod units;
mod value;

pub use environment::ExprEnvironment;
pub use error::{EvalError, ExprSyntaxError};
pub use expr::Expr;
pub use input::{ExprInput, MessageSection};
pub use names::{label_alias, look_up_label, read_series_condition, read_series_selector, warn_about_free_names};
pub use scope::{EmptyScope, ExprScope, SampleScope};
pub use series_scope::SeriesScope;
pub use threshold::SampleThreshold;
pub use topology::HardwareLevel;
pub use units::{PrefixedUnit, UnitPrefix};
pub use value::ExprValue;
