//! The address of the socket between hooks and the daemon.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::HostPort;

const FORMS: &str = "expected PATH, unix:PATH or tcp:HOST:PORT";

/// Where the daemon listens, or where a hook connects.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HookEndpoint {
    /// A Unix socket.
    Unix(PathBuf),
    /// A TCP port.
    Tcp(HostPort),
}

impl HookEndpoint {
    /// Reads the one key that a hook needs.
    pub fn of_daemon(config: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        Ok(config.parsed("prepSockConnectPath")?.unwrap_or_default())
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
        let (kind, rest) = text.split_once(':').filter(|_| !text.starts_with('/')).unwrap_or(("unix", text));
        match kind.to_ascii_lowercase().as_str() {
            "unix" if !rest.is_empty() => Ok(Self::Unix(rest.into())),
            "tcp" | "tcp4" | "tcp6" => {
                let (host, port) = rest.rsplit_once(':').ok_or(FORMS)?;
                let port = port.parse().ok().filter(|&port| port > 0).ok_or("expected a port from 1 to 65535")?;
                Ok(Self::Tcp(HostPort { host: host.trim_matches(['[', ']']).into(), port }))
            }
            _ => Err(FORMS),
        }
    }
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
    fn forms() {
        for text in ["unix:/a/b", "tcp:127.0.0.1:1", "tcp:[::1]:1", "tcp:[::]:1", "tcp::1", "tcp:head:1"] {
            assert_eq!(text.parse::<HookEndpoint>().unwrap().to_string(), text);
        }
        assert_eq!("/a:b".parse(), Ok(HookEndpoint::Unix("/a:b".into())));
        for text in ["unix:", "udp:a:1", "tcp:1", "tcp:a:0", "tcp:a:65536"] {
            assert!(text.parse::<HookEndpoint>().is_err(), "{text}");
        }
    }
}
