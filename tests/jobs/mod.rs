//! The job service.

mod access;
mod archiver;
mod backends;
mod bad_input;
mod formats;
pub(crate) mod harness;
mod migration;
mod nats;
mod others_files;
mod retention;
mod routes;
mod sources;
