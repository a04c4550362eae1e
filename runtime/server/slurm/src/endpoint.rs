//! Parses and shows the address of the socket between the hooks and the daemon.
//!
//! A *hook* is the command that Slurm runs in a job's prolog or epilog to notify the daemon.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use ccrt_config::{ConfigError, NonEmpty, ObjectReader, Parsed};
use ccrt_network::HostPort;
use schemars::JsonSchema;
use serde::Deserialize;

const EXPECTED_FORMS: &str = "expected PATH, unix:PATH or tcp:HOST:PORT";

/// The address of the socket over which hooks tell the Slurm adapter's daemon that a job has started or ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HookEndpoint {
    /// A Unix socket.
    Unix(PathBuf),
    /// A TCP port. An empty host means every address to the daemon, and `localhost` to a hook.
    Tcp(HostPort),
}

/// The only option that a hook reads, as written in the adapter's configuration file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawHookConfig {
    /// The socket where hooks reach the daemon: `PATH`, `unix:PATH` or `tcp:HOST:PORT`. The default is
    /// `/run/cc-slurm-adapter/daemon.sock`.
    #[serde(rename = "prepSockConnectPath", default)]
    connect_endpoint: NonEmpty<Parsed<HookEndpoint>>,
}

impl RawHookConfig {
    pub(crate) fn into_endpoint(self) -> HookEndpoint {
        HookEndpoint::or_default(self.connect_endpoint)
    }
}

impl HookEndpoint {
    /// Reads the daemon's address from the configuration file, and looks at no other key.
    pub fn read_from_config(config: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        Ok(config.read::<RawHookConfig>()?.into_endpoint())
    }

    /// Returns the configured endpoint, or the default one if the key is absent or empty.
    pub(crate) fn or_default(configured: NonEmpty<Parsed<Self>>) -> Self {
        match configured {
            NonEmpty(Some(Parsed(endpoint))) => endpoint,
            NonEmpty(None) => Self::default(),
        }
    }
}

impl Default for HookEndpoint {
    fn default() -> Self {
        Self::Unix("/run/cc-slurm-adapter/daemon.sock".into())
    }
}

impl FromStr for HookEndpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // A colon in an absolute path belongs to the path.
        let (scheme, address) = match text.split_once(':') {
            Some(parts) if !text.starts_with('/') => parts,
            _ => ("unix", text),
        };
        match scheme.to_ascii_lowercase().as_str() {
            "unix" if !address.is_empty() => Ok(Self::Unix(address.into())),
            "tcp" | "tcp4" | "tcp6" => parse_tcp_address(address).map(Self::Tcp),
            _ => Err(EXPECTED_FORMS),
        }
    }
}

/// Parses `HOST:PORT`, where the host may be empty or stand in brackets.
fn parse_tcp_address(address: &str) -> Result<HostPort, &'static str> {
    let (host, port) = address.rsplit_once(':').ok_or(EXPECTED_FORMS)?;
    let Ok(port @ 1..) = port.parse::<u16>() else { return Err("expected a port from 1 to 65535") };
    Ok(HostPort { host: host.trim_matches(['[', ']']).into(), port })
}

impl fmt::Display for HookEndpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Tcp(address) => write!(f, "tcp:{address}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::HookEndpoint;

    #[test]
    fn each_form_of_an_endpoint_is_parsed_and_shown() {
        for text in ["unix:/a/b", "tcp:127.0.0.1:1", "tcp:[::1]:1", "tcp:[::]:1", "tcp::1", "tcp:head:1"] {
            assert_eq!(text.parse::<HookEndpoint>().unwrap().to_string(), text);
        }
        assert_eq!("/a:b".parse(), Ok(HookEndpoint::Unix("/a:b".into())));
        for text in ["unix:", "udp:a:1", "tcp:1", "tcp:a:0", "tcp:a:65536"] {
            assert!(text.parse::<HookEndpoint>().is_err(), "{text}");
        }
    }
}
