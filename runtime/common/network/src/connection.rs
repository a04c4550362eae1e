//! Serves the requests of one HTTP/1.1 connection, and closes the connection when a timeout passes.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use ccrt_system::lock;
use hyper::body::Body;
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep, timeout};

use crate::ShutdownSignal;
use crate::handler::{PeerInfo, Request, Responder};
use crate::listener::ConnectionOptions;

/// The size of a connection's buffer, which is also the limit for a request's head.
const BUFFER_BYTES: usize = 64 << 10;

/// The phase that a connection is in, which decides the timeout that applies.
#[derive(Clone, Copy)]
enum ConnectionPhase {
    /// A request's head is arriving, within `header_timeout` from this moment.
    ReadingHead(Instant),
    /// A request is being answered, without a timeout.
    Responding,
    /// The connection waits for the first byte of its next request, within `idle_timeout` from this moment.
    Idle(Instant),
}

impl ConnectionPhase {
    /// Returns the time at which the connection is closed, or `None` if this phase has no timeout.
    fn deadline(self, options: &ConnectionOptions) -> Option<Instant> {
        match self {
            Self::ReadingHead(since) => since.checked_add(options.header_timeout),
            Self::Responding => None,
            Self::Idle(since) => since.checked_add(options.idle_timeout),
        }
    }
}

/// Makes the TLS handshake if the listener has TLS, and then serves requests until the connection ends.
pub(crate) async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: PeerInfo,
    options: ConnectionOptions,
    responder: Arc<impl Responder>,
    shutdown: ShutdownSignal,
) {
    match &options.tls {
        None => serve_requests(stream, peer, &options, &*responder, &shutdown).await,
        Some(tls) => {
            let handshake = timeout(options.header_timeout, tls.accept(stream));
            if let Some(Ok(Ok(stream))) = shutdown.unless_requested(handshake).await {
                serve_requests(stream, peer, &options, &*responder, &shutdown).await;
            }
        }
    }
}

/// Runs hyper on `stream` until the client closes it, a timeout passes or the server shuts down.
async fn serve_requests(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: PeerInfo,
    options: &ConnectionOptions,
    responder: &impl Responder,
    shutdown: &ShutdownSignal,
) {
    // The phase changes only while this task polls the connection, so no change has to wake the task.
    let phase = Mutex::new(ConnectionPhase::ReadingHead(Instant::now()));
    let service = hyper::service::service_fn(|mut request: Request| {
        let phase = &phase;
        *lock(phase) = ConnectionPhase::Responding;
        request.extensions_mut().insert(peer);
        async move {
            let mut response = responder.respond(request).await;
            let is_streamed = response.body().size_hint().exact().is_none();
            if is_streamed {
                // The end of a stream goes unnoticed here, so no timeout would cover the wait for another request.
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            } else {
                *lock(phase) = ConnectionPhase::Idle(Instant::now());
            }
            Ok::<_, Infallible>(response)
        }
    });

    let mut builder = http1::Builder::new();
    builder.keep_alive(options.keeps_alive).max_buf_size(BUFFER_BYTES).header_read_timeout(None);
    let stream = TokioIo::new(PhaseTrackingStream { stream, phase: &phase });
    let mut connection = pin!(builder.serve_connection(stream, service));

    let mut timer = pin!(sleep(options.header_timeout));
    let mut shutdown_requested = pin!(shutdown.requested());
    let mut is_shutting_down = false;
    poll_fn(|cx| {
        if connection.as_mut().poll(cx).is_ready() {
            return Poll::Ready(());
        }
        if !is_shutting_down && shutdown_requested.as_mut().poll(cx).is_ready() {
            if let ConnectionPhase::ReadingHead(_) = *lock(&phase) {
                return Poll::Ready(());
            }
            is_shutting_down = true;
            connection.as_mut().graceful_shutdown();
            cx.waker().wake_by_ref();
        }
        let deadline = lock(&phase).deadline(options);
        deadline.map_or(Poll::Pending, |deadline| poll_deadline(timer.as_mut(), deadline, cx))
    })
    .await;
}

/// Returns `Ready` once `deadline` has passed.
///
/// Each request moves the deadline on. The timer follows only when it has fired, so most requests leave it alone.
fn poll_deadline(mut timer: Pin<&mut Sleep>, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
    if deadline < timer.deadline() {
        timer.as_mut().reset(deadline);
    }
    while timer.as_mut().poll(cx).is_ready() {
        if timer.deadline() == deadline {
            return Poll::Ready(());
        }
        timer.as_mut().reset(deadline);
    }
    Poll::Pending
}

/// A wrapper around a connection's stream that moves the phase from `Idle` to `ReadingHead` at a request's first byte.
///
/// Hyper's own timer for the head would count the idle time too.
struct PhaseTrackingStream<'a, S> {
    stream: S,
    phase: &'a Mutex<ConnectionPhase>,
}

impl<S: AsyncRead + Unpin> AsyncRead for PhaseTrackingStream<'_, S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let length_before = buffer.filled().len();
        let result = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if buffer.filled().len() > length_before {
            let mut phase = lock(self.phase);
            if let ConnectionPhase::Idle(_) = *phase {
                *phase = ConnectionPhase::ReadingHead(Instant::now());
            }
        }
        result
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for PhaseTrackingStream<'_, S> {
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
