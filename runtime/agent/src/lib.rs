//! The node agent: it wires collectors, guests and sinks as the configuration says.
//!
//! Each collector runs on a thread of its own, and each sink delivers on one. Between them, the
//! router's thread owns the series table and runs every processor. [`Agent::configure`] checks all
//! of that and opens nothing; [`Agent::run`] starts it.
//!
//! A [`Filter`] is a [`Chain`] of processors between line protocol and line protocol.

mod agent;
mod aggregates;
mod chain;
mod filter;
mod hostname;
mod modules;
mod router;
mod schedule;
mod solanum;
mod sources;

pub use agent::{Agent, Inlet, Mode, Summary};
pub use chain::Chain;
pub use filter::Filter;
pub use modules::{Modules, Surroundings};
pub use sources::Source;
