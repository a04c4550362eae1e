//! The interface between the HTTP server and the code that answers its requests.

use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::EXPECT;
use tokio::time::timeout;

use crate::reply::{Content, Response};

/// The longest time for which the rest of a refused request is read, so that its sender gets to see the refusal.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

/// A request whose body hasn't been read yet.
pub type Request = hyper::Request<Incoming>;

/// The identity of the client at the other end of a connection. The server adds it to each request's extensions.
#[derive(Clone, Copy, Debug)]
pub enum PeerInfo {
    /// A process on a Unix socket, with its user id.
    Local(u32),
    /// A TCP client, with its address.
    Remote(IpAddr),
}

/// The code that answers the requests of a server that needs no routing, such as a receiver.
///
/// An API with several routes uses an [`axum::Router`] instead.
pub trait Handler: Send + Sync + 'static {
    /// Answers one request. The server discards any part of the body that this leaves unread.
    fn handle(&self, request: &mut Request) -> impl Future<Output = Response> + Send;
}

/// The code to which a connection passes its requests: a [`Handler`] or an [`axum::Router`].
pub(crate) trait Responder: Send + Sync + 'static {
    /// The type of the responses' bodies.
    type Body: Body<Data = Bytes, Error: std::error::Error + Send + Sync + 'static> + Send + 'static;

    /// Answers one request, and then discards what is left of the request's body.
    fn respond(&self, request: Request) -> impl Future<Output = hyper::Response<Self::Body>> + Send;
}

impl<H: Handler> Responder for H {
    type Body = Content;

    async fn respond(&self, mut request: Request) -> Response {
        let response = self.handle(&mut request).await;
        if !waits_for_continue(&request) {
            discard_body(request.body_mut()).await;
        }
        response
    }
}

/// Returns true if the client sends its body only when asked to. Discarding the body would ask for it.
pub(crate) fn waits_for_continue(request: &Request) -> bool {
    request.headers().contains_key(EXPECT)
}

/// Reads and drops the rest of `body`, for at most [`DISCARD_TIMEOUT`].
pub(crate) async fn discard_body(body: &mut Incoming) {
    let read_to_end = async { while let Some(Ok(_)) = body.frame().await {} };
    let _ = timeout(DISCARD_TIMEOUT, read_to_end).await;
}
