//! From the router to a transport, in order and without loss.
//!
//! ```text
//! router ──→ queue ──────────────→ courier ──→ transport
//!              └─ spooler → spool ──↗
//! ```
//!
//! The spool always holds older chunks than the queue. A chunk stays in one of the two until it has
//! been delivered, so the one that is being sent can still be spooled. The router's thread touches
//! neither disk nor network.

mod backlog;
mod chunk;
mod courier;
mod encoder;
mod outlet;
mod policy;
mod queue;
mod spool;
mod spooler;

pub(crate) use chunk::META_PREFIX;
pub use encoder::{EncodedLines, SinkEncoder};
pub use outlet::{SinkCapacity, SinkHandle};
pub(crate) use policy::{Defaults, Policy};
pub use queue::DeliveryCounts;
