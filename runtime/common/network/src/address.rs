//! A host and a port.

use std::fmt;

use ccrt_config::{ConfigError, ConfigValue, ObjectReader};

/// A host and a port, shown as they stand in a URL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort {
    /// A name or an IP address, without brackets. Empty for all of this node's addresses.
    pub host: String,
    /// The port.
    pub port: u16,
}

impl HostPort {
    /// Reads the host from `host_key`, and the port from `port` or from the end of the host.
    /// Each is required unless it has a default.
    pub fn read(
        options: &mut ObjectReader<'_>,
        host_key: &'static str,
        (default_host, default_port): (Option<&str>, Option<u16>),
    ) -> Result<Self, ConfigError> {
        let is_given =
            |node: &&ccrt_config::ConfigNode| !matches!(node.json(), ConfigValue::Text(text) if text.is_empty());
        let missing = |key| options.node().problem(format!("the key \"{key}\" is missing"));
        let no_host = missing(host_key);
        let no_port = missing("port");
        let (host, joined_port) = match options.child(host_key).filter(is_given) {
            Some(node) => split(node.get::<String>()?.trim())
                .ok_or_else(|| node.problem("expected a host name or an IP address, without a scheme or a path"))?,
            None => (default_host.ok_or(no_host)?.to_owned(), None),
        };
        let port = match options.child("port").filter(is_given) {
            Some(node) => node
                .get::<usize>()
                .ok()
                .and_then(|port| port.try_into().ok())
                .filter(|&port| port > 0)
                .ok_or_else(|| node.expected("a port from 1 to 65535"))?,
            None => joined_port.or(default_port).ok_or(no_port)?,
        };
        Ok(Self { host, port })
    }

    /// The root of the HTTP server there.
    pub fn url(&self, is_secure: bool) -> Result<url::Url, String> {
        let scheme = if is_secure { "https" } else { "http" };
        format!("{scheme}://{self}").parse().map_err(|error| format!("can't use the host {}: {error}", self.host))
    }
}

fn split(text: &str) -> Option<(String, Option<u16>)> {
    let is_ipv6 = |text: &str| text.parse::<std::net::Ipv6Addr>().is_ok();
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !is_ipv6(text) && !text.ends_with(']') => (host, Some(port.parse().ok()?)),
        _ => (text, None),
    };
    let host = host.trim_matches(['[', ']']);
    let is_name = host.chars().all(|c| c.is_alphanumeric() || "._-".contains(c));
    (is_name || is_ipv6(host)).then(|| (host.to_owned(), port))
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forms_of_a_host() {
        assert_eq!(split("db.example.org"), Some(("db.example.org".into(), None)));
        assert_eq!(split("db:9000"), Some(("db".into(), Some(9000))));
        assert_eq!(split("::1"), Some(("::1".into(), None)));
        assert_eq!(split("[::1]"), Some(("::1".into(), None)));
        assert_eq!(split("[::1]:9000"), Some(("::1".into(), Some(9000))));
        assert_eq!([split("http://db"), split("db/write"), split("me@db"), split("db:99999")], [const { None }; 4]);
    }
}
