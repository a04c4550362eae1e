//! Delivers messages to files, databases and brokers, with a queue (in memory) and a spool (on disk) in front of each.
//!
//! A [`SinkRegistry`] knows the types of sink. It checks one entry of `sinks` and returns a
//! [`SinkConfig`], which has opened nothing yet. [`SinkConfig::start`] returns a [`SinkHandle`], to
//! which the router sends messages. [`DeliveryCounts`] say what has become of them.
//!
//! A handle writes messages as line protocol on the caller's thread. Each sink delivers them on a
//! thread of its own, so that a dead sink delays no other. Queues and spools hold line protocol for
//! every type of sink, and a sink with another format converts the lines as it sends them.
//!
//! A message whose meta entry `ccrt.notify` names sinks goes only to those. The sinks in `notify/` take no others.
//!
//! To add a type of sink, implement `SinkTransport` for its connection and `RawBuiltinSinkConfig` for its
//! options, and list it in `registry.rs`. Another crate adds one through [`LocalSinkType`].

mod decoder;
mod delivery;
mod edn;
mod ganglia;
mod http;
mod http_poster;
mod influxdb;
mod local;
mod nats;
mod notify;
mod policy;
mod print;
mod prometheus;
mod questdb;
mod registry;
mod riemann;
mod sink_type;
mod spool_config;
mod stdout;
mod transport;

pub use delivery::{DeliveryCounts, EncodedLines, SinkCapacity, SinkEncoder, SinkHandle, SinkNames};
pub use ganglia::{GANGLIA_COMMAND, serve_ganglia};
pub use local::{LocalSink, LocalSinkType};
pub use registry::{SinkConfig, SinkRegistry};
pub use spool_config::{SpoolDefaults, spool_schema};
pub use transport::RefusedMessages;
