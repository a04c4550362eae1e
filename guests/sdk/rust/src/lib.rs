//! Write guests for ccrt in Rust. Guests are WebAssembly modules that ccrt, their host, runs to collect, process or
//! aggregate messages.
//!
//! A guest is a type that implements [`Guest`] and names its other traits in [`export!`]: some of
//! [`Plan`], [`Numbers`] and [`Messages`] for a processor, or else [`Aggregator`] or [`Collector`].
//! This crate deals with batches, series ids and their lifetimes, so that a guest sees one
//! [`Series`], [`Sample`] or [`Message`] at a time.
//!
//! ```
//! use ccrt_guest::{Config, Guest, Message, Messages, Outcome, Problem};
//!
//! struct DropLoopback;
//!
//! impl Guest for DropLoopback {
//!     fn start(_: &mut Config) -> Result<Self, Problem> {
//!         Ok(Self)
//!     }
//! }
//!
//! impl Messages for DropLoopback {
//!     fn message(&mut self, message: Message) -> Outcome {
//!         if message.tag("stype-id") == Some("lo") { Outcome::Drop } else { Outcome::Keep }
//!     }
//! }
//!
//! ccrt_guest::export!(DropLoopback: Messages);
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

pub use aggregator::Aggregator;
pub use bindings::aggregate::exports::ccrt::guest::aggregate::Interval;
pub use bindings::ccrt::guest::capability::{Error, ErrorKind};
pub use bindings::ccrt::guest::types::{Edit, Field, FieldType, Label, Message, Series, Value, ValueType};
pub use bindings::ccrt::guest::{commands, node, readings, state, tcp};
pub use bindings::lifecycle::exports::ccrt::guest::lifecycle::Problem;
pub use bindings::messages::exports::ccrt::guest::messages::Outcome;
pub use capabilities::{files, http};
pub use collector::Collector;
pub use config::{Config, Guest};
#[doc(hidden)]
pub use export::Export;
pub use number::{Number, Sample, Scale};
pub use processor::{Candidate, Decision, Messages, Numbers, Output, Plan, Target};
pub use results::{Declared, Results};

/// The operator's log, and the guest's own counters. `println!` and `eprintln!` go to the log as well.
pub mod log {
    pub use crate::bindings::ccrt::guest::log::{Level, count, write};

    /// Writes a warning.
    pub fn warn(text: &str) {
        write(Level::Warn, text);
    }
}
