//! Reads the section `fleet`, which agents and operators' commands share.
//!
//! A *fleet* is a group of agents that get their modules through NATS JetStream. Operators store *orders* there,
//! which say what each node should run, and each node stores a *report* of what it runs.

use ccrt_config::{ConfigError, ConfigNode, CountOrDefault, NonEmpty, schema};
use ccrt_network::{ConfiguredHost, NatsName, NatsServer, RawNatsServerConfig};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

const DEFAULT_NAME: &str = "ccrt";

/// The options for joining a fleet (agents that get their modules through NATS), as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawFleetConfig {
    /// The NATS server, as HOST or HOST:PORT. The default is localhost:4222.
    #[serde(default)]
    host: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_server")]
    #[schemars(flatten)]
    server: RawNatsServerConfig,
    /// The fleet's name, which its two stores in JetStream get too. The default is "ccrt".
    name: Option<NatsName>,
    /// The number of copies that JetStream keeps of the stores, if they have to be created. The default is 1.
    #[serde(default)]
    replicas: CountOrDefault,
    /// This node's name in the fleet. The default is its host name.
    node: Option<NatsName>,
}

/// The checked form of the configuration section `fleet`. Agents and operators' commands use it to connect to the
/// fleet's stores in NATS.
#[derive(Clone)]
pub struct FleetConfig {
    pub(super) server: NatsServer,
    /// The name of the fleet, and of its stores in JetStream.
    pub name: String,
    /// The number of copies that JetStream keeps of a store that has to be created.
    pub(super) replicas: usize,
    /// This node's name in the fleet. `None` means its host name.
    pub node: Option<String>,
}

impl FleetConfig {
    /// Reads the section `fleet`. This opens no connection.
    pub fn read(section: &ConfigNode) -> Result<Self, ConfigError> {
        let raw_config: RawFleetConfig = section.deserialize()?;
        Ok(Self {
            server: NatsServer::new(raw_config.host.0, &raw_config.server)?,
            name: raw_config.name.map_or_else(|| DEFAULT_NAME.into(), |name| name.0),
            replicas: raw_config.replicas.or(1),
            node: raw_config.node.map(|name| name.0),
        })
    }

    /// Returns the schema of the section `fleet`.
    pub fn schema(generator: &mut SchemaGenerator) -> Schema {
        schema::of::<RawFleetConfig>(generator)
    }
}
