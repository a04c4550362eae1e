//! What a prolog or an epilog tells the daemon.

use std::io::{self, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use serde::{Deserialize, Serialize};

use crate::HookEndpoint;

/// The variables that count, of those that slurmctld gives its scripts. cc-slurm-adapter's hook
/// sends the same object with more keys, so either hook works with either daemon.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct HookMessage {
    #[serde(rename = "SLURM_JOB_ID")]
    pub(crate) job: String,
    #[serde(rename = "SLURM_CLUSTER_NAME")]
    pub(crate) cluster: String,
    #[serde(rename = "SLURM_SCRIPT_CONTEXT")]
    pub(crate) context: String,
}

impl HookMessage {
    /// Nothing unless Slurm has started this process for a job.
    pub fn from_environment() -> Option<Self> {
        let variable = |name| std::env::var_os(name).map(|value| value.to_string_lossy().into_owned());
        Some(Self {
            job: variable("SLURM_JOB_ID")?,
            cluster: variable("SLURM_CLUSTER_NAME").unwrap_or_default(),
            context: variable("SLURM_SCRIPT_CONTEXT").unwrap_or_default(),
        })
    }
}

/// Sends the message, and waits for no answer. Connecting may take any time.
pub fn notify_daemon(daemon: &HookEndpoint, message: &HookMessage) -> io::Result<()> {
    let text = serde_json::to_vec(message)?;
    let sent = match daemon {
        HookEndpoint::Unix(path) => UnixStream::connect(path).and_then(|mut stream| stream.write_all(&text)),
        HookEndpoint::Tcp(address) => {
            let host = if address.host.is_empty() { "localhost" } else { &address.host };
            TcpStream::connect((host, address.port)).and_then(|mut stream| stream.write_all(&text))
        }
    };
    sent.map_err(|error| io::Error::other(format!("can't reach the daemon at {daemon}: {error}")))
}
