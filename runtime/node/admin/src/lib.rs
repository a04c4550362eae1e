//! The agent's admin API, whose clients are `runtime module`, `runtime tap`, `runtime top` and Prometheus.
//!
//! An [`AdminServer`] is read from the section `admin`, and serves the API on a Unix socket, a TCP port or both. The
//! table in `routes.rs` says who may use which route. The client and the types on the wire are in `ccrt_api`, and
//! `docs/modules.md` describes the routes.

mod access;
mod handlers;
mod metrics;
mod routes;
mod server;
mod state;

pub use server::{AdminServer, config_schema};
