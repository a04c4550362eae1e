//! Write guests for ccrt in Rust. Guests are WebAssembly modules that ccrt, their host, runs to collect, process or
//! aggregate messages.
//!
//! A guest is a type that implements [`Guest`] and names its other traits in [`export!`]: some of
//! [`Plan`], [`Numbers`] and [`Views`] for a processor, or else [`Aggregator`] or [`Collector`].
//! [`SharedPlan`] can take the place of `Plan`, and [`Messages`] that of `Views`. A processor may add [`Timer`].
//! This crate deals with batches, series ids and their lifetimes, so that a guest sees one
//! [`Series`], [`Sample`] or message at a time.
//!
//! ```
//! use ccrt_guest::{Config, Guest, Problem, View, ViewOutput, Views};
//!
//! struct DropLoopback;
//!
//! impl Guest for DropLoopback {
//!     fn start(_: &mut Config) -> Result<Self, Problem> {
//!         Ok(Self)
//!     }
//! }
//!
//! impl Views for DropLoopback {
//!     fn view(&mut self, message: View, output: &mut ViewOutput) -> Result<(), String> {
//!         if message.tag("stype-id") != Some("lo") {
//!             output.push(message);
//!         }
//!         Ok(())
//!     }
//! }
//!
//! ccrt_guest::export!(DropLoopback: Views);
//! ```

mod aggregator;
pub mod bindings;
mod capabilities;
mod collector;
mod config;
mod export;
mod model;
mod number;
mod processor;
mod results;
mod shared_plan;
pub mod tables;
mod timer;
mod view;

pub use aggregator::Aggregator;
pub use bindings::aggregate::exports::ccrt::guest::aggregate::Interval;
pub use bindings::ccrt::guest::capability::{Error, ErrorKind};
pub use bindings::ccrt::guest::types::{Edit, Field, FieldType, Label, Message, Series, Value, ValueType};
pub use bindings::ccrt::guest::{commands, node, readings, state, tcp};
pub use bindings::lifecycle::exports::ccrt::guest::lifecycle::Problem;
pub use bindings::messages::exports::ccrt::guest::messages::Outcome;
pub use bindings::shared_plans::exports::ccrt::guest::shared_plans::Dependencies;
pub use capabilities::{files, http};
pub use collector::Collector;
pub use config::{Config, Guest};
#[doc(hidden)]
pub use export::Export;
pub use number::{Number, Sample, Scale};
pub use processor::{Candidate, Decision, Messages, Numbers, Output, Plan, Target};
pub use results::{Declared, Results};
pub use shared_plan::{SeriesGroup, SharedPlan};
pub use timer::Timer;
pub use view::{View, ViewOutput, Views};
#[doc(hidden)]
pub use view::{ViewsExport, WithNumbers, WithoutNumbers};

/// The operator's log, and the guest's own counters. `println!` and `eprintln!` go to the log as well.
pub mod log {
    pub use crate::bindings::ccrt::guest::log::{Level, count, write};

    /// Writes a warning.
    pub fn warn(text: &str) {
        write(Level::Warn, text);
    }
}
