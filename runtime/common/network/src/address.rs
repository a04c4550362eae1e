//! Reads a host and a port from the configuration.

use std::fmt;
use std::net::Ipv6Addr;

use ccrt_config::{ConfigError, ConfigNode, FromNode, NonEmpty};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

/// The value of a configuration key such as `host` or `address`: a name or an IP address, which may end in `:PORT`.
#[derive(Clone, Debug)]
pub struct ConfiguredHost {
    /// The name or IP address, without brackets.
    name: String,
    /// The port after the colon, if there is one.
    port: Option<u16>,
}

impl FromNode for ConfiguredHost {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match split_host_and_port(node.get::<String>()?.trim()) {
            Some((name, port)) => Ok(Self { name, port }),
            None => Err(node.error("expected a host name or an IP address, without a scheme or a path")),
        }
    }
}

ccrt_config::config_field!(ConfiguredHost, |_| json_schema!({"type": "string"}));

/// A TCP port from 1 to 65535, written as a number or as a string of digits.
#[derive(Clone, Copy, Debug)]
struct ConfiguredPort(u16);

impl FromNode for ConfiguredPort {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        if let Ok(number) = node.get::<usize>()
            && let Ok(port) = u16::try_from(number)
            && port > 0
        {
            return Ok(Self(port));
        }
        Err(node.expected("a port from 1 to 65535"))
    }
}

ccrt_config::config_field!(ConfiguredPort, |generator| generator.subschema_for::<u16>());

/// The key `port` that goes with a host, as written in the configuration file.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct RawPortConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    /// The TCP port. It takes precedence over a port at the end of the host.
    port: Option<NonEmpty<ConfiguredPort>>,
}

impl RawPortConfig {
    /// Returns true if the object has the key `port`, even with an empty string.
    pub fn is_present(&self) -> bool {
        self.port.is_some()
    }

    /// Returns the port, or `None` if the key is absent or empty.
    fn number(&self) -> Option<u16> {
        match self.port {
            Some(NonEmpty(Some(ConfiguredPort(port)))) => Some(port),
            _ => None,
        }
    }
}

/// The defaults that [`HostPort::new`] uses for a host or a port that the configuration leaves out.
#[derive(Clone, Copy, Debug)]
pub struct HostPortDefaults<'a> {
    /// The name of the host's key, for the error that says that it is missing.
    pub host_key: &'static str,
    /// The default host. `None` makes the key required.
    pub host: Option<&'a str>,
    /// The default port. `None` makes a port required.
    pub port: Option<u16>,
}

/// A checked network address: a host and a TCP port. It is displayed as in a URL, such as `[::1]:80`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort {
    /// A name or an IP address, without brackets. An empty host stands for all of this node's addresses.
    pub host: String,
    /// The TCP port.
    pub port: u16,
}

impl HostPort {
    /// Joins the configured host and port. The port comes from `port`, else the end of the host, else the default.
    pub fn new(
        host: Option<ConfiguredHost>,
        port_keys: &RawPortConfig,
        defaults: HostPortDefaults<'_>,
    ) -> Result<Self, ConfigError> {
        let missing_key_error = |key: &str| port_keys.node.error(format!("the key \"{key}\" is missing"));

        let host = match (host, defaults.host) {
            (Some(host), _) => host,
            (None, Some(name)) => ConfiguredHost { name: name.to_owned(), port: None },
            (None, None) => return Err(missing_key_error(defaults.host_key)),
        };
        let Some(port) = port_keys.number().or(host.port).or(defaults.port) else {
            return Err(missing_key_error("port"));
        };
        Ok(Self { host: host.name, port })
    }

    /// Returns the root URL of an HTTP server at this address, with `https` if `is_secure`.
    pub fn url(&self, is_secure: bool) -> Result<url::Url, String> {
        let scheme = if is_secure { "https" } else { "http" };
        format!("{scheme}://{self}").parse().map_err(|error| format!("can't use the host {}: {error}", self.host))
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(formatter, "[{host}]:{port}") } else { write!(formatter, "{host}:{port}") }
    }
}

/// Splits `HOST` or `HOST:PORT`, and removes the brackets of an IPv6 address. Returns `None` for any other form.
fn split_host_and_port(text: &str) -> Option<(String, Option<u16>)> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !is_ipv6(text) && !text.ends_with(']') => (host, Some(port.parse().ok()?)),
        _ => (text, None),
    };
    let host = host.trim_matches(['[', ']']);
    let is_name = host.chars().all(|c| c.is_alphanumeric() || "._-".contains(c));
    if is_name || is_ipv6(host) { Some((host.to_owned(), port)) } else { None }
}

fn is_ipv6(text: &str) -> bool {
    text.parse::<Ipv6Addr>().is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forms_of_a_host() {
        assert_eq!(split_host_and_port("db.example.org"), Some(("db.example.org".into(), None)));
        assert_eq!(split_host_and_port("db:9000"), Some(("db".into(), Some(9000))));
        assert_eq!(split_host_and_port("::1"), Some(("::1".into(), None)));
        assert_eq!(split_host_and_port("[::1]"), Some(("::1".into(), None)));
        assert_eq!(split_host_and_port("[::1]:9000"), Some(("::1".into(), Some(9000))));
        assert_eq!(["http://db", "db/write", "me@db", "db:99999"].map(split_host_and_port), [const { None }; 4]);
    }
}
