//! What sinks and receivers share of the network.
//!
//! Everything here reads its options from a configuration table, opens nothing until it is used,
//! and keeps [`Secret`]s out of its errors. Sockets are served by one [`runtime`], on which no guest
//! ever runs.

mod address;
mod body;
mod client;
mod excerpt;
mod key_pair;
mod listener;
mod nats;
pub mod prometheus_text;
mod publisher;
pub mod remote_write;
mod reply;
mod secret;
mod server;
mod socket;
mod tasks;

pub use address::HostPort;
pub use body::{BodyBudget, ContentEncoding};
pub use client::{Credentials, HttpClient, explain, explain_with, read_reply, read_url};
pub use excerpt::excerpt;
pub use listener::HttpListener;
pub use nats::{NatsServer, StreamOptions, read_subject};
pub use publisher::NatsPublisher;
pub use reply::{Content, REFUSED_HEADER, Response, reply, reply_as};
pub use secret::Secret;
pub use server::{Handler, PeerInfo, Request};
pub use socket::ListenAddress;
pub use tasks::{ShutdownSignal, ShutdownTrigger, runtime};
