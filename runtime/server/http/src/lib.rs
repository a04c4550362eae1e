//! `runtime server`: the job service and a metric store, behind one listener.
//!
//! A [`ServerConfig`] is cc-backend's file. A [`JobServer`] serves the REST and NATS APIs, GraphQL and the
//! web pages. Each route stands in one table with the [`RoutePolicy`] that may use it, and no handler
//! runs before the gate has admitted the caller. What that caller then sees is up to `ccrt_jobs`.
//!
//! `docs/server.md` lists the keys and the routes.

mod app;
mod browser;
mod call;
mod config;
mod forms;
mod gate;
mod login;
mod nats;
mod rest;
mod routes;
mod server;
mod tokens;

pub use config::ServerConfig;
pub use gate::RoutePolicy;
pub use routes::routes;
pub use server::JobServer;
pub use tokens::ServerKeys;

/// A variable of the environment, unless it is empty.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
