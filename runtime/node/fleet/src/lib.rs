//! An agent's side of a fleet: it carries out the orders that it finds in NATS, and reports there.
//!
//! [`FleetMembership::join`] starts that. The protocol and the operator's side are in `ccrt_api::fleet`.

mod member;
mod order_task;

pub use member::FleetMembership;
