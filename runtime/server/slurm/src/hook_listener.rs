//! The daemon's end of the hooks' socket. Anyone may write to it, so a message is only a hint to ask Slurm.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ccrt_network::{HostPort, excerpt};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;

use crate::daemon::Followers;
use crate::follower::{Hint, News};
use crate::{HookEndpoint, HookMessage};

const MAX_MESSAGE_BYTES: u64 = 64 << 10;
const MAX_CONNECTIONS: usize = 128;
const TIME_TO_SEND: Duration = Duration::from_secs(5);

pub(crate) enum HookListener {
    Unix(UnixListener),
    Tcp(TcpListener),
}

impl HookListener {
    pub(crate) async fn bind(endpoint: &HookEndpoint) -> io::Result<Self> {
        let bound = match endpoint {
            HookEndpoint::Unix(path) => bind_unix(path).await.map(Self::Unix),
            HookEndpoint::Tcp(address) => bind_tcp(address).await.map(Self::Tcp),
        };
        bound.map_err(|error| io::Error::other(format!("can't listen on {endpoint}: {error}")))
    }

    pub(crate) async fn serve(self, followers: Arc<Followers>) {
        let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(seat) = seats.clone().acquire_owned().await {
            let Ok(stream) = self.accept().await else {
                // Descriptors have run out, or the peer has left already.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let followers = followers.clone();
            tokio::spawn(async move {
                if let Err(reason) = receive(stream, &followers).await {
                    tracing::warn!("ignoring a hook's message: {reason}");
                }
                drop(seat);
            });
        }
    }

    async fn accept(&self) -> io::Result<Box<dyn AsyncRead + Send + Unpin>> {
        Ok(match self {
            Self::Unix(listener) => Box::new(listener.accept().await?.0),
            Self::Tcp(listener) => Box::new(listener.accept().await?.0),
        })
    }
}

/// Open to all, as hooks run as Slurm's user. The folder's permissions say who gets to it.
async fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && tokio::net::UnixStream::connect(path).await.is_err_and(is_refused) {
        fs::remove_file(path)?;
    }
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}

async fn bind_tcp(HostPort { host, port }: &HostPort) -> io::Result<TcpListener> {
    match TcpListener::bind((if host.is_empty() { "::" } else { host }, *port)).await {
        Err(_) if host.is_empty() => TcpListener::bind(("0.0.0.0", *port)).await,
        bound => bound,
    }
}

async fn receive(stream: impl AsyncRead + Unpin, followers: &Followers) -> Result<(), String> {
    let mut text = Vec::new();
    let mut stream = stream.take(MAX_MESSAGE_BYTES);
    let read = tokio::time::timeout(TIME_TO_SEND, stream.read_to_end(&mut text)).await;
    if read.map_err(|_| "it didn't end in time")?.map_err(|error| error.to_string())? == 0 {
        return Ok(());
    }
    let message: HookMessage = serde_json::from_slice(&text).map_err(|_| "it isn't a JSON object of strings")?;
    let job = message.job.parse().ok().filter(|&job| job > 0 && !message.job.starts_with('+'));
    let job = job.ok_or_else(|| format!("SLURM_JOB_ID isn't a job id: \"{}\"", excerpt(message.job.as_bytes())))?;
    let follower = followers
        .of(&message.cluster)
        .ok_or_else(|| format!("Slurm has named no cluster \"{}\"", excerpt(message.cluster.as_bytes())))?;
    let hint = Hint { job, has_ended: message.context.starts_with("epilog") };
    if follower.try_send(News::Hint(hint)).is_err() {
        tracing::debug!("{}: job {job} is left to the next poll, as too many hints wait", message.cluster);
    }
    Ok(())
}
