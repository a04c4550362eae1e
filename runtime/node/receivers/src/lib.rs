//! The agent's receivers, which bring in messages from other machines.
//!
//! [`configure`] checks one entry of the section `receivers`, opens nothing, and returns a [`Receiver`].
//! [`schema`] describes such an entry. A started receiver runs on the network's runtime. It sends each
//! [`Payload`] as a [`Submission`] to a [`RouterHandle`], gets a [`Receipt`] back, and keeps its
//! [`ReceiverHealth`] up to date. Line protocol is passed on unparsed, because parsing is the job of
//! the router's threads, which own the series tables.
//!
//! The router is the part of the agent that processes messages and passes them to the sinks.
//!
//! Each type of receiver has a module and an entry in `registry`. Most types build on `listening`, if
//! they wait for HTTP requests, or on `polling`, if they ask for their data.

mod bmc;
mod bridge;
mod context;
mod eecpt;
mod endpoint;
mod exposition;
#[doc(hidden)]
pub mod fuzzing;
mod health;
mod http;
mod listening;
mod nats;
mod polling;
mod precision;
mod prometheus;
mod receiver;
mod registry;
mod samples;
mod submission;
mod task;
mod upstream;

pub use health::ReceiverHealth;
pub use receiver::Receiver;
pub use registry::{configure, schema};
pub use submission::{Payload, Receipt, RouterHandle, Submission};
pub use task::HostRules;
