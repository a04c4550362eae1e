//! The network code that the agent and the servers share: HTTP, TLS, NATS and secrets.
//!
//! - [`HttpClient`] sends requests, and [`Credentials`] log them in.
//! - [`HttpListener`] serves requests, and a [`BodyBudget`] bounds the memory of their bodies.
//! - A [`NatsServer`] is used through a [`NatsPublisher`] or a [`NatsSubscriber`].
//! - A [`Secret`] holds a password or a token, and appears in no error.
//!
//! Most of these types are made from a struct of configuration keys, such as [`RawTlsClientConfig`], which
//! another crate flattens into its own options. None opens a socket until it is used. One [`runtime`]
//! serves all sockets, and no WebAssembly module ever runs on it. Dropping a [`ShutdownTrigger`] ends its tasks.
//!
//! Payloads are only bytes here: the crate doesn't know messages or line protocol.

mod address;
mod body;
mod client;
mod connection;
mod credentials;
mod excerpt;
mod handler;
mod http_error;
mod key_pair;
mod listener;
mod nats;
pub mod prometheus_text;
pub mod remote_write;
mod reply;
mod routing;
mod secret;
mod server;
mod shutdown;
mod socket;
mod thread;

pub use address::{ConfiguredHost, HostPort, HostPortDefaults, RawPortConfig};
pub use body::{BodyBudget, ContentEncoding, RawBodyLimitConfig};
pub use client::{
    HttpClient, HttpUrl, RawTlsClientConfig, describe_request_error, describe_request_error_with_advice, read_reply,
    read_url,
};
pub use credentials::{Credentials, RawBasicAuthConfig};
pub use excerpt::excerpt;
pub use handler::{Handler, PeerInfo, Request};
pub use http_error::HttpError;
pub use listener::{HttpListener, RawHttpListenerConfig};
pub use nats::{
    NatsName, NatsPayloadHandler, NatsPublisher, NatsSectionServer, NatsServer, NatsSubject, NatsSubscriber,
    NatsSubscriptionLog, OfferOutcome, RawNatsServerConfig, RawNatsSubjectConfig, RawStreamConfig, StreamOptions,
    read_subject,
};
pub use reply::{Content, HTML_CONTENT_TYPE, JSON_CONTENT_TYPE, REFUSED_HEADER, Response, reply, reply_as};
pub use routing::{AUTH_TOKEN_HEADER, TrailingSlashRoutes, other_methods, raw_path_parameters};
pub use secret::Secret;
pub use shutdown::{ShutdownSignal, ShutdownTrigger};
pub use socket::ListenAddress;
pub use thread::{run_between_tasks, runtime};
