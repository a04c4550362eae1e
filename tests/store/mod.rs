//! Tests `runtime store`, the metric store.

mod archive;
mod bad_input;
mod crashes;
mod feeds;
mod formats;
mod harness;
mod memory;
mod model;
mod modules;
mod reference;
mod routes;
mod setup;
