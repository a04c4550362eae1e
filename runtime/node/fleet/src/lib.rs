//! An agent's side of a fleet: it carries out the orders that it finds in NATS, and reports there.
//!
//! A fleet is a group of agents whose WebAssembly modules an operator manages together, through the message broker
//! NATS. An order is a signed record that says which versions of one module the nodes are to run.
//!
//! [`FleetMembership::join`] joins a fleet. The protocol and the operator's side are in `ccrt_api::fleet`.

mod member;
mod order_task;

pub use member::FleetMembership;
