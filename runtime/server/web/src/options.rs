//! Reads the keys of the server's configuration that concern the web pages.
//!
//! An *agent* is the runtime on a compute node, and a *fleet* is a group of agents whose WebAssembly modules are
//! managed together. The page Modules shows those modules.

use ccrt_api::AdminClient;
use ccrt_api::fleet::FleetConfig;
use ccrt_config::{ConfigError, ConfigNode, NonEmpty, ObjectReader, schema};
use ccrt_network::Secret;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

/// The checked options of the web pages, from the server's configuration.
pub struct WebOptions {
    /// The fleet whose modules the page Modules shows. `None` means that the server knows no fleet.
    pub(crate) fleet: Option<FleetConfig>,
    /// The single agents whose modules that page shows.
    pub(crate) agents: Vec<ListedAgent>,
    /// The grams of CO₂ for each kWh. With 0, no emissions are shown.
    pub(crate) emission_constant: usize,
}

/// A client for one agent from the configuration key `agents`, which the server asks directly for its modules.
pub(crate) struct ListedAgent {
    /// The address as it is configured, which stands for the node's name on the page.
    pub(crate) address: String,
    pub(crate) client: AdminClient,
}

/// The options for which agents the page Modules shows, as written at the top of the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawWebTopConfig {
    /// The fleet whose modules the page Modules shows. It is the same section as in the agents' files.
    #[serde(default)]
    #[schemars(schema_with = "FleetConfig::schema")]
    fleet: Option<ConfigNode>,
    /// Single agents whose modules the page Modules shows.
    #[serde(default)]
    #[schemars(with = "Vec<RawListedAgentConfig>")]
    agents: Vec<ConfigNode>,
}

/// The options of the web pages, as written in the section `main` of the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct RawWebMainConfig {
    /// The grams of CO₂ for each kWh, to show beside a job's energy. By default, no emissions are shown.
    #[serde(default)]
    emission_constant: usize,
}

/// The options for reaching one agent's admin API, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawListedAgentConfig {
    /// The path of the agent's admin socket, or its URL.
    address: String,
    /// The token for the admin API, if `address` is a URL.
    #[serde(default)]
    token: NonEmpty<Secret>,
    /// The file with the certificate authority that has signed the agent's certificate.
    #[schemars(with = "Option<String>")]
    ca_file: Option<ConfigNode>,
}

impl WebOptions {
    /// Reads the configuration keys `fleet` and `agents` from the top of the file, and `emission-constant` from `main`.
    pub fn read(top: &mut ObjectReader<'_>, main: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let top_keys: RawWebTopConfig = top.read()?;
        let fleet = match &top_keys.fleet {
            Some(section) => Some(FleetConfig::read(section)?),
            None => None,
        };
        let agents = top_keys.agents.iter().map(ListedAgent::read).collect::<Result<_, _>>()?;

        let RawWebMainConfig { emission_constant } = main.read()?;
        Ok(Self { fleet, agents, emission_constant })
    }

    /// Returns the schema of the keys that [`read`](Self::read) takes from the top of the file.
    pub fn top_schema(generator: &mut SchemaGenerator) -> Schema {
        schema::of::<RawWebTopConfig>(generator)
    }

    /// Returns the schema of the keys that [`read`](Self::read) takes from `main`.
    pub fn main_schema(generator: &mut SchemaGenerator) -> Schema {
        schema::of::<RawWebMainConfig>(generator)
    }
}

impl ListedAgent {
    /// Reads one entry of `agents`. This opens no connection.
    fn read(entry: &ConfigNode) -> Result<Self, ConfigError> {
        let raw_config: RawListedAgentConfig = entry.deserialize()?;
        let token = raw_config.token.0.map(|token| token.reveal());
        let authority = match &raw_config.ca_file {
            Some(file) => Some(file.read_named_bytes()?),
            None => None,
        };
        let client = AdminClient::new(&raw_config.address, token, authority.as_deref());
        Ok(Self { address: raw_config.address, client: client.map_err(|error| entry.error(error))? })
    }
}
