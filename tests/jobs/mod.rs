//! Tests the job service of `runtime server`: its REST and NATS APIs, its database and its archive.

mod access;
mod archiver;
mod backends;
mod bad_input;
pub(crate) mod formats;
pub(crate) mod harness;
mod migration;
mod nats;
mod others_files;
mod retention;
mod routes;
mod sources;
