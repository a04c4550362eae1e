//! Carries messages from the router to a sink's transport, in order and without loss.
//!
//! ```text
//! router ──→ queue ───────────────────→ sender ──→ transport
//!              └─ spool writer → spool ──↗
//! ```
//!
//! Messages wait in *chunks* of whole lines. The *queue* holds chunks in memory, the *spool* holds
//! them on disk, and the two together are the sink's *buffer*. To *spill* is to move chunks from the
//! queue to the spool. The sender joins the oldest chunks into a *batch*, which is one request.
//!
//! The spool always holds older chunks than the queue. A chunk stays in one of the two until it has
//! been delivered, so the one that is being sent can still be spilled. The sender and the spool
//! writer have a thread each, so the router's thread touches neither disk nor network.
//!
//! Start reading at [`state`], which makes the decisions. [`buffer`] adds the locks and wake-ups.

mod addressing;
mod buffer;
mod chunk;
mod counts;
mod encoder;
mod handle;
mod queue;
mod sender;
mod spool;
mod spool_writer;
mod state;

pub use addressing::SinkNames;
pub use counts::DeliveryCounts;
pub use encoder::{EncodedLines, SinkEncoder};
pub use handle::SinkHandle;
pub use state::SinkCapacity;
