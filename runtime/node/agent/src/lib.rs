//! The node agent: it wires collectors, receivers, guests and sinks as the configuration says.
//!
//! Each collector runs on a thread of its own, and each sink delivers on one. Between them, the
//! router's thread owns the series table and runs every processor. [`PreparedAgent::new`] checks what
//! needs no guest, so that it can be opened as root. [`PreparedAgent::start_guests`] makes the [`Agent`],
//! and its [`AgentHandle`] reaches it from other threads while it runs.
//!
//! A [`LineProtocolFilter`] is a [`ProcessorChain`] of processors between line protocol and line protocol.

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

pub use agent::{Agent, DeliverySummary, RunMode};
pub use blueprint::PreparedAgent;
pub use chain::ProcessorChain;
pub use control::AgentHandle;
pub use filter::LineProtocolFilter;
pub use modules::{ModuleRegistry, ProcessContext};
pub use sources::ScheduledCollector;
pub use status::{AgentStatus, PartKind, PartStatus};
pub use tap::TapRequest;
