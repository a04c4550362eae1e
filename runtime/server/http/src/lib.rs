//! `runtime server`: the job service and a metric store behind one HTTP listener.
//!
//! A [`ServerConfig`] is read from cc-backend's configuration file. A [`JobServer`] serves the REST and NATS APIs,
//! GraphQL and the web pages, and [`ServerKeys`] make and check its tokens.
//! cc-backend is ClusterCockpit's server, which this one can replace.
//!
//! Start reading at `routes.rs`. Its table gives each route a [`RoutePolicy`] and a handler, and `router.rs` makes an
//! axum router of it. No handler runs before the policy has admitted the caller. Which jobs that caller then sees is
//! decided in `ccrt_jobs`.
//!
//! `docs/server.md` lists the keys and the routes.

mod authentication;
mod config;
mod cookies;
mod csrf;
mod environment;
mod errors;
mod handlers;
mod login;
mod nats;
mod options;
mod policy;
mod request;
mod responses;
mod router;
mod routes;
mod server;
mod state;
mod tokens;

pub use config::{ServerConfig, config_schema};
pub use environment::environment_variable;
pub use policy::RoutePolicy;
pub use routes::routes;
pub use server::JobServer;
pub use tokens::ServerKeys;
