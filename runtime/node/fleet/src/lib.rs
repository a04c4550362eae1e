//! Rolls modules out to many agents, through NATS JetStream.
//!
//! The object store holds code by its digest. The key-value store holds one signed [`FleetOrder`] for
//! each module, which says what every node should run, and one [`FleetReport`] from each node. An
//! [`RolloutClient`] writes orders and watches reports. Each agent [joins](Fleet::join), and makes its
//! slots match the orders, however many it has missed. Nobody has to trust NATS: it can withhold an
//! order, but neither make one nor bring an old one back.

mod bus;
mod member;
mod operator;
mod order;
mod report;
mod watch;

use ccrt_config::{ConfigError, ConfigNode};
use ccrt_network::{NatsServer, StreamOptions};

pub use member::FleetMembership;
pub use operator::{Canaries, RolloutClient, RolloutError, RolloutOptions};
pub use order::{FleetOrder, NodeSelection, OrderLayer};
pub use report::FleetReport;

/// Where a fleet's orders and reports are.
#[derive(Clone)]
pub struct FleetConfig {
    server: NatsServer,
    name: String,
    replicas: usize,
    /// This node's name in it, if that isn't its host name.
    node: Option<String>,
}

impl FleetConfig {
    /// Reads the section `fleet`. Opens nothing.
    pub fn read(section: &ConfigNode) -> Result<Self, ConfigError> {
        let mut options = section.table()?;
        let fleet = Self {
            server: NatsServer::read(&mut options, "host")?,
            name: StreamOptions::read_name(&mut options, "name")?.unwrap_or_else(|| "ccrt".into()),
            replicas: options.count("replicas", 1)?,
            node: StreamOptions::read_name(&mut options, "node")?,
        };
        options.finish();
        Ok(fleet)
    }
}
