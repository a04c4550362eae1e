//! The accept loop of an HTTP/1.1 server, which enforces the listener's limit on connections.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::connection::serve_connection;
use crate::handler::{Handler, PeerInfo, Responder};
use crate::socket::BoundSocket;
use crate::{HttpListener, ShutdownSignal};

/// The complete response for a client that exceeds `max_connections`.
const TOO_MANY_CONNECTIONS: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\nContent-Length: 21\r\n\r\ntoo many connections\n";

/// The pause after a failed `accept`, which most likely means that the process has run out of descriptors.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);

impl HttpListener {
    /// Returns true if the listener speaks TLS.
    pub fn has_tls(&self) -> bool {
        self.connection.tls.is_some()
    }

    /// Serves `handler` on the bound socket until `shutdown`, and then finishes the requests in progress.
    pub async fn serve(self, handler: Arc<impl Handler>, shutdown: ShutdownSignal) -> io::Result<()> {
        self.serve_responder(handler, shutdown).await
    }

    /// Serves `router` as [`serve`](Self::serve) serves a handler.
    ///
    /// The routes must read bodies through a [`BodyBudget`](crate::BodyBudget), not through axum's extractors.
    pub async fn serve_router(self, router: Router, shutdown: ShutdownSignal) -> io::Result<()> {
        self.serve_responder(Arc::new(router), shutdown).await
    }

    async fn serve_responder(mut self, responder: Arc<impl Responder>, shutdown: ShutdownSignal) -> io::Result<()> {
        let socket = self.socket.take().ok_or(io::ErrorKind::NotConnected)?;
        let mut connections = match socket {
            BoundSocket::Tcp(shared_socket) => {
                let socket = TcpListener::from_std(shared_socket.try_clone()?)?;
                self.accept_until_shutdown(|| accept_tcp(&socket), responder, shutdown).await
            }
            BoundSocket::Unix(socket) => {
                let socket = UnixListener::from_std(socket)?;
                self.accept_until_shutdown(|| accept_unix(&socket), responder, shutdown).await
            }
        };

        while connections.join_next().await.is_some() {}
        Ok(())
    }

    /// Starts a task for each connection that `accept` yields. Returns the tasks that run at the shutdown.
    async fn accept_until_shutdown<S, F>(
        &self,
        accept: impl Fn() -> F,
        responder: Arc<impl Responder>,
        shutdown: ShutdownSignal,
    ) -> JoinSet<()>
    where
        S: AsyncRead + AsyncWrite + AsFd + Unpin + Send + 'static,
        F: Future<Output = io::Result<(S, PeerInfo)>>,
    {
        let mut connections = JoinSet::new();
        while let Some(accepted) = shutdown.unless_requested(accept()).await {
            // Connections that have ended must not count towards the limit.
            while connections.try_join_next().is_some() {}

            let Ok((stream, peer)) = accepted else {
                sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            };
            if connections.len() < self.max_connections {
                let options = self.connection.clone();
                connections.spawn(serve_connection(stream, peer, options, responder.clone(), shutdown.clone()));
            } else if self.connection.tls.is_none() {
                let _ = rustix::io::write(&stream, TOO_MANY_CONNECTIONS);
            }
        }
        connections
    }
}

async fn accept_tcp(socket: &TcpListener) -> io::Result<(TcpStream, PeerInfo)> {
    let (stream, address) = socket.accept().await?;
    stream.set_nodelay(true)?;
    Ok((stream, PeerInfo::Remote(address.ip().to_canonical())))
}

async fn accept_unix(socket: &UnixListener) -> io::Result<(UnixStream, PeerInfo)> {
    let (stream, _) = socket.accept().await?;
    let user_id = stream.peer_cred()?.uid();
    Ok((stream, PeerInfo::Local(user_id)))
}
