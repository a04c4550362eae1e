//! Serves the requests of one HTTP/1.1 connection, and closes the connection when a timeout passes.

use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use hyper::body::Body;
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::ShutdownSignal;
use crate::handler::{PeerInfo, Request, Responder};
use crate::listener::ConnectionOptions;

/// The size of a connection's buffer, which is also the limit for a request's head.
const BUFFER_BYTES: usize = 64 << 10;

/// The phase that a connection is in, which decides the timeout that applies.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ConnectionPhase {
    /// A request's head is arriving, within `header_timeout`.
    ReadingHead,
    /// A request is being answered, without a timeout.
    Responding,
    /// The connection waits for the first byte of its next request, within `idle_timeout`.
    Idle,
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
    let (phase_sender, mut phase_receiver) = watch::channel(ConnectionPhase::ReadingHead);
    let service = hyper::service::service_fn(|mut request: Request| {
        let phase_sender = &phase_sender;
        phase_sender.send_replace(ConnectionPhase::Responding);
        request.extensions_mut().insert(peer);
        async move {
            let mut response = responder.respond(request).await;
            let is_streamed = response.body().size_hint().exact().is_none();
            if is_streamed {
                // The end of a stream goes unnoticed here, so no timeout would cover the wait for another request.
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            } else {
                phase_sender.send_replace(ConnectionPhase::Idle);
            }
            Ok::<_, Infallible>(response)
        }
    });

    let mut builder = http1::Builder::new();
    builder.keep_alive(options.keeps_alive).max_buf_size(BUFFER_BYTES).header_read_timeout(None);
    let stream = TokioIo::new(PhaseTrackingStream { stream, phase: &phase_sender });
    let mut connection = pin!(builder.serve_connection(stream, service));

    let mut is_shutting_down = false;
    loop {
        let phase = *phase_receiver.borrow_and_update();
        let time_limit =
            if phase == ConnectionPhase::ReadingHead { options.header_timeout } else { options.idle_timeout };
        tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            _ = phase_receiver.changed() => {}
            () = sleep(time_limit), if phase != ConnectionPhase::Responding => return,
            () = shutdown.requested(), if !is_shutting_down => {
                if phase == ConnectionPhase::ReadingHead {
                    return;
                }
                is_shutting_down = true;
                connection.as_mut().graceful_shutdown();
            }
        }
    }
}

/// A wrapper around a connection's stream that moves the phase from `Idle` to `ReadingHead` at a request's first byte.
///
/// Hyper's own timer for the head would count the idle time too.
struct PhaseTrackingStream<'a, S> {
    stream: S,
    phase: &'a watch::Sender<ConnectionPhase>,
}

impl<S: AsyncRead + Unpin> AsyncRead for PhaseTrackingStream<'_, S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let length_before = buffer.filled().len();
        let result = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if buffer.filled().len() > length_before && *self.phase.borrow() == ConnectionPhase::Idle {
            self.phase.send_replace(ConnectionPhase::ReadingHead);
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
