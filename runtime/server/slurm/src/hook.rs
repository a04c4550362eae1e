//! Tells the daemon about a job, from inside a prolog or an epilog.
//!
//! The command that does so is called the *hook*. cc-slurm-adapter is ClusterCockpit's adapter, which this one can
//! replace.

use std::io::{self, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use serde::{Deserialize, Serialize};

use crate::endpoint::HookEndpoint;

/// The message from a hook to the daemon: three of the variables that slurmctld sets for its scripts.
///
/// cc-slurm-adapter's hook sends the same JSON object with more keys, so either hook works with either daemon.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct HookMessage {
    #[serde(rename = "SLURM_JOB_ID")]
    pub(crate) job_id: String,
    #[serde(rename = "SLURM_CLUSTER_NAME")]
    pub(crate) cluster: String,
    /// The kind of script that runs, such as `prolog_slurmctld` or `epilog_slurmctld`.
    #[serde(rename = "SLURM_SCRIPT_CONTEXT")]
    pub(crate) script_context: String,
}

impl HookMessage {
    /// Reads the message from this process's environment. Returns `None` unless Slurm has started the
    /// process for a job.
    pub fn from_environment() -> Option<Self> {
        Some(Self {
            job_id: environment_variable("SLURM_JOB_ID")?,
            cluster: environment_variable("SLURM_CLUSTER_NAME").unwrap_or_default(),
            script_context: environment_variable("SLURM_SCRIPT_CONTEXT").unwrap_or_default(),
        })
    }
}

fn environment_variable(name: &str) -> Option<String> {
    std::env::var_os(name).map(|value| value.to_string_lossy().into_owned())
}

/// Sends a message to the daemon, and waits for no answer. Connecting has no time limit.
pub fn notify_daemon(daemon: &HookEndpoint, message: &HookMessage) -> io::Result<()> {
    let json = serde_json::to_vec(message)?;
    send(daemon, &json).map_err(|error| io::Error::other(format!("can't reach the daemon at {daemon}: {error}")))
}

fn send(endpoint: &HookEndpoint, bytes: &[u8]) -> io::Result<()> {
    match endpoint {
        HookEndpoint::Unix(path) => UnixStream::connect(path)?.write_all(bytes),
        HookEndpoint::Tcp(address) => {
            let host = if address.host.is_empty() { "localhost" } else { &address.host };
            TcpStream::connect((host, address.port))?.write_all(bytes)
        }
    }
}
