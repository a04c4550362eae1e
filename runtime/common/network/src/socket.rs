//! Opens listening sockets. A TCP socket outlasts a reload that changes the other options of its owner.

use std::fmt::Display;
use std::fs::{self, Permissions};
use std::io;
use std::net::TcpListener;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::HostPort;

/// The length of the queue of new connections. Every node of a cluster may connect in the same instant.
const LISTEN_BACKLOG: i32 = 4096;

/// The TCP sockets that this process listens on.
static OPEN_TCP_SOCKETS: Mutex<Vec<OpenTcpSocket>> = Mutex::new(Vec::new());

/// The record of a listening TCP socket, by which the same listener finds the socket again after a reload.
struct OpenTcpSocket {
    /// The path in the configuration of the listener that has opened the socket.
    owner: String,
    address: HostPort,
    socket: Weak<TcpListener>,
}

/// The address at which a server listens.
#[derive(Clone, Debug)]
pub enum ListenAddress {
    /// A TCP port. An empty host means all interfaces.
    Tcp(HostPort),
    /// A Unix socket.
    Unix {
        /// The socket's file.
        path: PathBuf,
        /// The id of a group whose members may connect. With `None`, only the file's owner may.
        group: Option<u32>,
    },
}

/// A listening socket between its opening, which may need root, and the start of the server that accepts on it.
pub(crate) enum BoundSocket {
    /// A TCP socket, which a listener shares with its replacement during a reload.
    Tcp(Arc<TcpListener>),
    Unix(UnixListener),
}

impl ListenAddress {
    /// Opens the socket.
    ///
    /// If `owner` already listens at this TCP address, the result shares that socket. A reload therefore refuses no
    /// connection and needs no privilege.
    pub(crate) fn bind(&self, owner: &str) -> io::Result<BoundSocket> {
        match self {
            Self::Tcp(address) => {
                let socket = share_or_bind_tcp(owner, address).map_err(|error| cannot_listen(address, &error))?;
                Ok(BoundSocket::Tcp(socket))
            }
            Self::Unix { path, group } => {
                let socket = bind_unix(path, *group).map_err(|error| cannot_listen(path.display(), &error))?;
                Ok(BoundSocket::Unix(socket))
            }
        }
    }
}

fn cannot_listen(address: impl Display, error: &io::Error) -> io::Error {
    io::Error::other(format!("can't listen on {address}: {error}"))
}

/// Returns the socket that `owner` has open at `address`, or else a new one.
fn share_or_bind_tcp(owner: &str, address: &HostPort) -> io::Result<Arc<TcpListener>> {
    let mut open_sockets = OPEN_TCP_SOCKETS.lock().unwrap_or_else(PoisonError::into_inner);
    open_sockets.retain(|open| open.socket.strong_count() > 0);
    for open in open_sockets.iter() {
        if open.owner == owner
            && open.address == *address
            && let Some(socket) = open.socket.upgrade()
        {
            return Ok(socket);
        }
    }

    let socket = Arc::new(bind_tcp(address)?);
    open_sockets.push(OpenTcpSocket { owner: owner.into(), address: address.clone(), socket: Arc::downgrade(&socket) });
    Ok(socket)
}

fn bind_tcp(HostPort { host, port }: &HostPort) -> io::Result<TcpListener> {
    let socket = if host.is_empty() {
        TcpListener::bind(("::", *port)).or_else(|_| TcpListener::bind(("0.0.0.0", *port)))?
    } else {
        TcpListener::bind((host.as_str(), *port))?
    };
    rustix::net::listen(&socket, LISTEN_BACKLOG)?;
    socket.set_nonblocking(true)?;
    raise_descriptor_limit();
    Ok(socket)
}

/// Raises the soft limit on open files to the hard one. The usual 1024 are fewer than a cluster has nodes.
fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    // If this fails, connections beyond the old limit wait.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// Opens a Unix socket. It listens only once its permissions are set, so that nobody else can connect before.
fn bind_unix(path: &Path, group: Option<u32>) -> io::Result<UnixListener> {
    if is_stale_socket(path) {
        fs::remove_file(path)?;
    }

    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;

    let mode = if group.is_some() { 0o660 } else { 0o600 };
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    std::os::unix::fs::lchown(path, None, group)?;

    rustix::net::listen(&socket, LISTEN_BACKLOG)?;
    Ok(socket.into())
}

/// Returns true if `path` is a socket on which no process listens.
fn is_stale_socket(path: &Path) -> bool {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    is_socket && UnixStream::connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}
