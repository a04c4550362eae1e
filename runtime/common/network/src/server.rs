//! Serves HTTP/1.1, within a listener's limits.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{CONNECTION, EXPECT, HeaderValue};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::listener::ConnectionOptions;
use crate::socket::Socket;
use crate::{Content, HttpListener, Response, ShutdownSignal};

const TOO_MANY: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\nContent-Length: 21\r\n\r\ntoo many connections\n";

/// Also the bound on a request's head.
const BUFFER_BYTES: usize = 64 << 10;

/// How long the rest of a refused request is read, so that its sender gets to see the refusal.
const LINGER: Duration = Duration::from_secs(1);

/// A request whose body is still to come.
pub type Request = hyper::Request<Incoming>;

/// Who has sent a request. It is among the request's extensions.
#[derive(Clone, Copy, Debug)]
pub enum PeerInfo {
    /// The user with this id, through a Unix socket.
    Local(u32),
    /// Someone at this address.
    Remote(IpAddr),
}

/// What a server does.
pub trait Handler: Send + Sync + 'static {
    /// Answers one request.
    fn handle(&self, request: &mut Request) -> impl Future<Output = Response> + Send;
}

impl HttpListener {
    /// Serves the bound socket until `stop`, and then finishes the requests in progress.
    pub async fn serve(mut self, handler: Arc<impl Handler>, stop: ShutdownSignal) -> io::Result<()> {
        let mut connections = match self.socket.take().ok_or(io::ErrorKind::NotConnected)? {
            Socket::Tcp(shared) => {
                let socket = TcpListener::from_std(shared.try_clone()?)?;
                let accept = || async {
                    let (stream, address) = socket.accept().await?;
                    stream.set_nodelay(true).map(|()| (stream, PeerInfo::Remote(address.ip().to_canonical())))
                };
                self.accept_all(accept, handler, stop).await
            }
            Socket::Unix(socket) => {
                let socket = UnixListener::from_std(socket)?;
                let accept = || async {
                    let (stream, _) = socket.accept().await?;
                    stream.peer_cred().map(|peer| (stream, PeerInfo::Local(peer.uid())))
                };
                self.accept_all(accept, handler, stop).await
            }
        };
        while connections.join_next().await.is_some() {}
        Ok(())
    }

    async fn accept_all<S, F>(
        &self,
        accept: impl Fn() -> F,
        handler: Arc<impl Handler>,
        stop: ShutdownSignal,
    ) -> JoinSet<()>
    where
        S: AsyncRead + AsyncWrite + AsFd + Unpin + Send + 'static,
        F: Future<Output = io::Result<(S, PeerInfo)>>,
    {
        let mut connections = JoinSet::new();
        while let Some(accepted) = stop.unless_requested(accept()).await {
            while connections.try_join_next().is_some() {}
            match accepted {
                Ok((stream, caller)) if connections.len() < self.max_connections => {
                    connections.spawn(connect(stream, caller, self.connection.clone(), handler.clone(), stop.clone()));
                }
                Ok((stream, _)) if self.connection.tls.is_none() => drop(rustix::io::write(&stream, TOO_MANY)),
                Ok(_) => {}
                // Out of descriptors, most likely.
                Err(_) => sleep(Duration::from_millis(50)).await,
            }
        }
        connections
    }
}

/// What a connection waits for, which decides how long it may.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Head,
    Handler,
    NextRequest,
}

async fn connect(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    caller: PeerInfo,
    options: ConnectionOptions,
    handler: Arc<impl Handler>,
    stop: ShutdownSignal,
) {
    match &options.tls {
        None => converse(stream, caller, &options, &*handler, &stop).await,
        Some(tls) => {
            let handshake = timeout(options.header_timeout, tls.accept(stream));
            if let Some(Ok(Ok(stream))) = stop.unless_requested(handshake).await {
                converse(stream, caller, &options, &*handler, &stop).await;
            }
        }
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    caller: PeerInfo,
    options: &ConnectionOptions,
    handler: &impl Handler,
    stop: &ShutdownSignal,
) {
    let (phase, mut phases) = watch::channel(Phase::Head);
    let service = hyper::service::service_fn(|mut request: Request| {
        let phase = &phase;
        phase.send_replace(Phase::Handler);
        request.extensions_mut().insert(caller);
        async move {
            let mut response = handler.handle(&mut request).await;
            if !request.headers().contains_key(EXPECT) {
                let _ = timeout(LINGER, async { while let Some(Ok(_)) = request.body_mut().frame().await {} }).await;
            }
            if matches!(response.body(), Content::Whole(_)) {
                phase.send_replace(Phase::NextRequest);
            } else {
                // Nothing would time the wait for another request.
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response)
        }
    });
    let mut builder = http1::Builder::new();
    builder.keep_alive(options.keeps_alive).max_buf_size(BUFFER_BYTES).header_read_timeout(None);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(Watched { stream, phase: &phase }), service));
    let mut is_stopping = false;
    loop {
        let current = *phases.borrow_and_update();
        let limit = if current == Phase::Head { options.header_timeout } else { options.idle_timeout };
        tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            _ = phases.changed() => {}
            () = sleep(limit), if current != Phase::Handler => return,
            () = stop.requested(), if !is_stopping => {
                if current == Phase::Head {
                    return;
                }
                is_stopping = true;
                connection.as_mut().graceful_shutdown();
            }
        }
    }
}

/// Notices the first byte of a request. Hyper's own timer for the head would count idle time too.
struct Watched<'a, S> {
    stream: S,
    phase: &'a watch::Sender<Phase>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<'_, S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let result = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if buffer.filled().len() > before && *self.phase.borrow() == Phase::NextRequest {
            self.phase.send_replace(Phase::Head);
        }
        result
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<'_, S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
