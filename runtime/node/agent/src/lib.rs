//! The node agent: it wires collectors, receivers, guests and sinks as the configuration says.
//!
//! Each collector runs on a thread of its own, and each sink delivers on one. Between them, the
//! router's thread owns the series table and runs every processor. [`Outline::new`] checks what
//! needs no guest, so that it can be opened as root. [`Outline::start_guests`] makes the [`Agent`],
//! and its [`Control`] reaches it from other threads while it runs.
//!
//! A [`Filter`] is a [`Chain`] of processors between line protocol and line protocol.

mod agent;
mod aggregates;
mod blueprint;
mod chain;
mod control;
mod entrance;
mod filter;
mod hostname;
mod inlet;
mod marks;
mod modules;
mod own_use;
mod quiet;
mod router;
mod routing;
mod schedule;
mod solanum;
mod sources;
mod status;
mod tap;

pub use agent::{Agent, Mode, Summary};
pub use blueprint::Outline;
pub use chain::Chain;
pub use control::Control;
pub use filter::Filter;
pub use modules::{Modules, Surroundings};
pub use sources::Source;
pub use status::{Part, PartKind, Status};
pub use tap::TapRequest;
