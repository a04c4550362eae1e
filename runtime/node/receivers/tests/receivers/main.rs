//! Tests the receivers against real servers where there are any, and otherwise against mocks.
#![cfg(test)]

mod eecpt;
mod flux;
mod harness;
mod ipmi;
mod mock;
#[path = "../../../../../tests/servers/process.rs"]
mod process;
mod prometheus;
mod promql;
mod redfish;
mod remote_write;
mod schema;
mod servers;
