//! Rolls modules out to many agents, through NATS JetStream.
//!
//! JetStream's object store holds code by its digest. Its key-value store holds one signed [`FleetOrder`]
//! for each module, which says what every node should run, and one [`FleetReport`] from each node. A
//! [`RolloutClient`] writes orders and watches reports. Each agent makes its modules match the orders,
//! however many it has missed. Nobody has to trust NATS: it can withhold an order, but can neither make one
//! nor bring an old one back.
//!
//! A *fleet* is all agents that share these two stores. A *release* is one version of a module, and a *rollout*
//! brings a release to the fleet's nodes.

mod config;
mod options;
mod order;
mod report;
mod rollout_client;
mod stage;
mod store;

pub use config::FleetConfig;
pub use options::{Canaries, RolloutOptions};
pub use order::{FleetOrder, NodeSelection, OrderLayer};
pub use report::{FleetReport, HEARTBEAT};
pub use rollout_client::{RolloutClient, RolloutError};
pub use store::FleetStore;
