//! Receives the hooks' messages in the daemon.
//!
//! Anyone may write to the socket, so a message is only a hint to ask Slurm about a job.
//!
//! A *hook* is the command that Slurm runs in a job's prolog or epilog to notify the daemon. A *follower* is the thread
//! that watches one cluster's jobs.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ccrt_network::{HostPort, excerpt};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::{TcpListener, UnixListener, UnixStream};
use tokio::sync::Semaphore;

use crate::endpoint::HookEndpoint;
use crate::hook::HookMessage;
use crate::inbox::{FollowerInboxes, FollowerMessage, JobHint};

const MAX_MESSAGE_BYTES: u64 = 64 << 10;
const MAX_CONNECTIONS: usize = 128;

/// The time that a hook has to send its message and close the connection.
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(5);

/// The socket on which the daemon accepts the connections of hooks.
pub(crate) enum HookListener {
    Unix(UnixListener),
    Tcp(TcpListener),
}

impl HookListener {
    pub(crate) async fn bind(endpoint: &HookEndpoint) -> io::Result<Self> {
        let listener = match endpoint {
            HookEndpoint::Unix(path) => bind_unix(path).await.map(Self::Unix),
            HookEndpoint::Tcp(address) => bind_tcp(address).await.map(Self::Tcp),
        };
        listener.map_err(|error| io::Error::other(format!("can't listen on {endpoint}: {error}")))
    }

    /// Accepts connections forever, and passes each message to the follower of its cluster.
    pub(crate) async fn serve(self, inboxes: Arc<FollowerInboxes>) {
        let connection_limit = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(permit) = connection_limit.clone().acquire_owned().await {
            let Ok(stream) = self.accept().await else {
                // File descriptors have run out, or the peer has left already.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };

            let inboxes = inboxes.clone();
            tokio::spawn(async move {
                if let Err(reason) = handle_connection(stream, &inboxes).await {
                    tracing::warn!("ignoring a hook's message: {reason}");
                }
                drop(permit);
            });
        }
    }

    async fn accept(&self) -> io::Result<Box<dyn AsyncRead + Send + Unpin>> {
        match self {
            Self::Unix(listener) => {
                let (stream, _peer) = listener.accept().await?;
                Ok(Box::new(stream))
            }
            Self::Tcp(listener) => {
                let (stream, _peer) = listener.accept().await?;
                Ok(Box::new(stream))
            }
        }
    }
}

/// Binds a Unix socket that every user may write to, because hooks run as Slurm's user. The permissions
/// of its folder decide who can reach the socket.
async fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    if is_abandoned_socket(path).await {
        fs::remove_file(path)?;
    }
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }

    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}

/// Returns whether `path` is a socket on which no process listens.
async fn is_abandoned_socket(path: &Path) -> bool {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    is_socket && UnixStream::connect(path).await.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

/// Binds a TCP port. An empty host means every address: of IPv6 if that works, and otherwise of IPv4.
async fn bind_tcp(address: &HostPort) -> io::Result<TcpListener> {
    if !address.host.is_empty() {
        return TcpListener::bind((address.host.as_str(), address.port)).await;
    }
    match TcpListener::bind(("::", address.port)).await {
        Ok(listener) => Ok(listener),
        Err(_) => TcpListener::bind(("0.0.0.0", address.port)).await,
    }
}

/// Reads one message, and passes it to a follower as a hint. The error says why the message is ignored.
async fn handle_connection(stream: impl AsyncRead + Unpin, inboxes: &FollowerInboxes) -> Result<(), String> {
    let Some(message) = read_message(stream).await? else { return Ok(()) };
    let Some(job_id) = parse_job_id(&message.job_id) else {
        return Err(format!("SLURM_JOB_ID isn't a job id: \"{}\"", excerpt(message.job_id.as_bytes())));
    };
    let Some(inbox) = inboxes.get(&message.cluster) else {
        return Err(format!("Slurm has named no cluster \"{}\"", excerpt(message.cluster.as_bytes())));
    };

    let hint = JobHint { job_id, has_ended: message.script_context.starts_with("epilog") };
    if inbox.try_send(FollowerMessage::Hint(hint)).is_err() {
        tracing::debug!("{}: job {job_id} is left to the next poll, as too many hints wait", message.cluster);
    }
    Ok(())
}

/// Reads a connection to its end, and parses the message. Returns `None` if the peer has sent nothing.
async fn read_message(stream: impl AsyncRead + Unpin) -> Result<Option<HookMessage>, String> {
    let mut json = Vec::new();
    let mut stream = stream.take(MAX_MESSAGE_BYTES);
    let Ok(read) = tokio::time::timeout(RECEIVE_TIMEOUT, stream.read_to_end(&mut json)).await else {
        return Err("it didn't end in time".into());
    };
    read.map_err(|error| error.to_string())?;
    if json.is_empty() {
        return Ok(None);
    }

    let message = serde_json::from_slice(&json).map_err(|_| "it isn't a JSON object of strings")?;
    Ok(Some(message))
}

/// Parses a positive number that has no sign.
fn parse_job_id(text: &str) -> Option<u32> {
    let id: u32 = text.parse().ok()?;
    if id > 0 && !text.starts_with('+') { Some(id) } else { None }
}
