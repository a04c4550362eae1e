//! Reads IP addresses and networks from the configuration.

use std::net::IpAddr;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, FromNode};
use ipnet::IpNet;
use schemars::json_schema;

/// An entry of the configuration key `api-allowed-ips` or `trusted-proxies`: a network such as `10.0.0.0/8`, or a
/// single address.
pub(super) struct ConfiguredNetwork(pub(super) IpNet);

impl FromNode for ConfiguredNetwork {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let text: String = node.deserialize()?;
        if let Ok(network) = text.trim().parse() {
            return Ok(Self(network));
        }
        match text.trim().parse::<IpAddr>() {
            Ok(address) => Ok(Self(address.to_canonical().into())),
            Err(_) => Err(node.expected("an IP address, or a network such as \"10.0.0.0/8\"")),
        }
    }
}

ccrt_config::config_field!(ConfiguredNetwork, |_| json_schema!({"type": "string", "examples": ["10.0.0.0/8", "::1"]}));

/// The networks that may use the operators' API, from the configuration key `api-allowed-ips`.
///
/// `None` allows every address. It results from an empty list, or from a list that contains `*`.
#[derive(Default)]
pub(super) struct AllowedNetworks(pub(super) Option<Vec<IpNet>>);

impl FromNode for AllowedNetworks {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let items: Vec<ConfigNode> = node.deserialize()?;
        if items.is_empty() || items.iter().any(is_wildcard) {
            return Ok(Self(None));
        }

        let mut networks = Vec::new();
        for item in &items {
            networks.push(ConfiguredNetwork::from_node(item)?.0);
        }
        Ok(Self(Some(networks)))
    }
}

ccrt_config::config_field!(AllowedNetworks, |generator| generator.subschema_for::<Option<Vec<ConfiguredNetwork>>>());

fn is_wildcard(item: &ConfigNode) -> bool {
    matches!(item.value(), ConfigValue::Text(text) if text.trim() == "*")
}
