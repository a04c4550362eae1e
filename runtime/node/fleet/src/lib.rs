//! Rolls modules out to many agents, through NATS JetStream.
//!
//! The object store holds code by its digest. The key-value store holds one signed [`Order`] for
//! each module, which says what every node should run, and one [`Report`] from each node. An
//! [`Operator`] writes orders and watches reports. Each agent [joins](Fleet::join), and makes its
//! slots match the orders, however many it has missed. Nobody has to trust NATS: it can withhold an
//! order, but neither make one nor bring an old one back.

mod bus;
mod member;
mod operator;
mod order;
mod report;
mod watch;

use ccrt_config::{Node, Problem};
use ccrt_network::{NatsServer, StreamOptions};

pub use member::Membership;
pub use operator::{Canaries, Operator, Pace, RolloutError};
pub use order::{Layer, Order, Selection};
pub use report::Report;

/// Where a fleet's orders and reports are.
#[derive(Clone)]
pub struct Fleet {
    server: NatsServer,
    name: String,
    replicas: usize,
    /// This node's name in it, if that isn't its host name.
    node: Option<String>,
}

impl Fleet {
    /// Reads the section `fleet`. Opens nothing.
    pub fn read(section: &Node) -> Result<Self, Problem> {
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
