//! The pages' part of the configuration.

use ccrt_api::AdminClient;
use ccrt_api::fleet::FleetConfig;
use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_network::Secret;

/// What the pages need of the configuration.
pub struct WebOptions {
    pub(crate) fleet: Option<FleetConfig>,
    /// Each with its address.
    pub(crate) agents: Vec<(String, AdminClient)>,
    /// Grams of CO₂ for each kWh, or 0.
    pub(crate) emission_constant: usize,
}

impl WebOptions {
    /// Reads the sections `fleet` and `agents`, and `main.emission-constant`.
    pub fn read(top: &mut ObjectReader<'_>, main: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        Ok(Self {
            fleet: top.child("fleet").map(FleetConfig::read).transpose()?,
            agents: top.or_default::<Vec<ConfigNode>>("agents")?.iter().map(read_agent).collect::<Result<_, _>>()?,
            emission_constant: main.or_default("emission-constant")?,
        })
    }
}

fn read_agent(entry: &ConfigNode) -> Result<(String, AdminClient), ConfigError> {
    let mut keys = entry.table()?;
    let address = keys.required::<String>("address")?;
    let token = Secret::read(&mut keys, "token")?;
    let authority = keys.child("ca_file").map(ConfigNode::read_named_bytes);
    let client = AdminClient::new(&address, token.map(|token| token.reveal()), authority.transpose()?.as_deref());
    keys.finish();
    Ok((address, client.map_err(|error| entry.problem(error))?))
}
