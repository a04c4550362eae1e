//! Listening sockets, which outlast a change to the options of their owner.

use std::fs::{self, Permissions};
use std::io;
use std::net::TcpListener;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::HostPort;

/// Every node of a cluster may connect in the same instant.
const BACKLOG: i32 = 4096;

/// With their owners and addresses.
static OPEN: Mutex<Vec<(String, HostPort, Weak<TcpListener>)>> = Mutex::new(Vec::new());

/// Where to listen.
#[derive(Clone, Debug)]
pub enum ListenAddress {
    /// A TCP port.
    Tcp(HostPort),
    /// A Unix socket, for its owner and the members of this group.
    Unix(PathBuf, Option<u32>),
}

pub(crate) enum Socket {
    Tcp(Arc<TcpListener>),
    Unix(UnixListener),
}

impl ListenAddress {
    /// An `owner` that already listens here shares that socket, so that it refuses no connection
    /// and needs no privilege.
    pub(crate) fn bind(&self, owner: &str) -> io::Result<Socket> {
        let explain =
            |place: &dyn std::fmt::Display, error| io::Error::other(format!("can't listen on {place}: {error}"));
        match self {
            Self::Unix(path, group) => {
                bind_unix(path, *group).map(Socket::Unix).map_err(|error| explain(&path.display(), error))
            }
            Self::Tcp(address) => {
                let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
                open.retain(|entry| entry.2.strong_count() > 0);
                if let Some(socket) = open
                    .iter()
                    .filter(|entry| entry.0 == owner && entry.1 == *address)
                    .find_map(|entry| entry.2.upgrade())
                {
                    return Ok(Socket::Tcp(socket));
                }
                let socket = Arc::new(bind_tcp(address).map_err(|error| explain(address, error))?);
                open.push((owner.into(), address.clone(), Arc::downgrade(&socket)));
                Ok(Socket::Tcp(socket))
            }
        }
    }
}

fn bind_tcp(HostPort { host, port }: &HostPort) -> io::Result<TcpListener> {
    let socket = match host.as_str() {
        "" => TcpListener::bind(("::", *port)).or_else(|_| TcpListener::bind(("0.0.0.0", *port))),
        host => TcpListener::bind((host, *port)),
    }?;
    rustix::net::listen(&socket, BACKLOG)?;
    socket.set_nonblocking(true)?;
    allow_all_descriptors();
    Ok(socket)
}

/// The usual soft limit of 1024 is less than a cluster has nodes.
fn allow_all_descriptors() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    // With the old limit, connections beyond it wait.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// It listens only once its permissions are set, so nobody else gets in before.
fn bind_unix(path: &Path, group: Option<u32>) -> io::Result<UnixListener> {
    use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket && UnixStream::connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
        fs::remove_file(path)?;
    }
    let socket = rustix::net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
        None,
    )?;
    rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    fs::set_permissions(path, Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }))?;
    std::os::unix::fs::lchown(path, None, group)?;
    rustix::net::listen(&socket, BACKLOG)?;
    Ok(socket.into())
}
