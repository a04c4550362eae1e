//! Runs an axum [`Router`] on our server, and adapts axum's rules for paths and methods to those of our APIs.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::Router;
use axum::extract::MatchedPath;
use axum::handler::Handler;
use axum::http::request::Parts;
use axum::routing::{MethodRouter, any};
use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::sync::oneshot;
use tower::Service;

use crate::handler::{Request, Responder, discard_body, waits_for_continue};

/// The header that ClusterCockpit's clients may send a token in, instead of `Authorization`.
pub const AUTH_TOKEN_HEADER: &str = "x-auth-token";

/// Returns a method router that passes each request to `otherwise`, until methods are added to it.
///
/// Unlike with axum's `get`, a `HEAD` doesn't reach the handler of `GET`, and no `Allow` header is added.
pub fn other_methods<H, T, S>(otherwise: H) -> MethodRouter<S>
where
    H: Handler<T, S>,
    T: 'static,
    S: Clone + Send + Sync + 'static,
{
    any(otherwise.clone()).head(otherwise)
}

/// An extension of axum's router with routes for which a slash at the end of the path doesn't matter.
pub trait TrailingSlashRoutes<S> {
    /// Routes both `path` and `path/` to `methods`. An empty `path` stands for the root.
    #[must_use]
    fn route_with_optional_slash(self, path: &str, methods: MethodRouter<S>) -> Self;
}

impl<S: Clone + Send + Sync + 'static> TrailingSlashRoutes<S> for Router<S> {
    fn route_with_optional_slash(self, path: &str, methods: MethodRouter<S>) -> Self {
        if path.is_empty() {
            return self.route("/", methods);
        }
        self.route(path, methods.clone()).route(&format!("{path}/"), methods)
    }
}

/// Returns the segments of a request's path that stand for the `{parameters}` of its route, still percent-encoded.
///
/// Axum's `Path` extractor would refuse a segment that doesn't decode to UTF-8, with an error of its own.
pub fn raw_path_parameters(request: &Parts) -> impl Iterator<Item = &str> {
    let route = request.extensions.get::<MatchedPath>().map_or("", MatchedPath::as_str);
    let segments = route.split('/').zip(request.uri.path().split('/'));
    segments.filter(|(pattern, _)| pattern.starts_with('{')).map(|(_, segment)| segment)
}

impl Responder for Router {
    type Body = axum::body::Body;

    async fn respond(&self, request: Request) -> axum::response::Response {
        let should_discard = !waits_for_continue(&request);
        let (body_sender, mut returned_body) = oneshot::channel();
        let request = request.map(|body| LentBody { body: Some(body), return_to: Some(body_sender) });

        // `call` needs `&mut`. A `Router` is an `Arc`, so the clone copies no routes.
        let responding = self.clone().call(request);
        let Ok(response) = responding.await;

        if should_discard && let Ok(mut body) = returned_body.try_recv() {
            discard_body(&mut body).await;
        }
        response
    }
}

/// A wrapper around a request's body that hands the body back to the server if a route drops it before its end.
///
/// The server then reads the rest, so that the client gets to see the response.
/// Both fields are `None` only during the drop.
struct LentBody {
    body: Option<Incoming>,
    return_to: Option<oneshot::Sender<Incoming>>,
}

impl Body for LentBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        match &mut self.body {
            Some(body) => Pin::new(body).poll_frame(cx),
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map(Incoming::size_hint).unwrap_or_default()
    }
}

impl Drop for LentBody {
    fn drop(&mut self) {
        if let Some(body) = self.body.take()
            && !body.is_end_stream()
            && let Some(server) = self.return_to.take()
        {
            // The server has stopped waiting if the connection has ended.
            let _ = server.send(body);
        }
    }
}
