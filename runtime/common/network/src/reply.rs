//! The responses of an HTTP server, and their bodies.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::StatusCode;
use hyper::body::{Body, Frame, SizeHint};
use hyper::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use tokio::sync::mpsc::Receiver;

/// The header that tells a sender how many of its lines were refused, when the others were accepted.
pub const REFUSED_HEADER: &str = "ccrt-refused";

/// The content type of JSON.
pub const JSON_CONTENT_TYPE: &str = "application/json";

/// The content type of a web page.
pub const HTML_CONTENT_TYPE: &str = "text/html; charset=utf-8";

/// A response as [`reply`] and [`reply_as`] make it. An axum handler may return it too.
pub type Response = hyper::Response<Content>;

/// The body of a [`Response`].
pub enum Content {
    /// A body that is complete in memory.
    Whole(Bytes),
    /// A body that is sent in chunks, until the channel closes.
    Stream(Receiver<Bytes>),
}

impl Body for Content {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let chunk = match &mut *self {
            Self::Whole(bytes) if bytes.is_empty() => None,
            Self::Whole(bytes) => Some(std::mem::take(bytes)),
            Self::Stream(chunks) => ready!(chunks.poll_recv(cx)),
        };
        Poll::Ready(chunk.map(|bytes| Ok(Frame::data(bytes))))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(_) => SizeHint::new(),
        }
    }
}

/// Returns a response in plain text. A 503 asks the client to retry after a second.
pub fn reply(status: StatusCode, text: impl Into<Bytes>) -> Response {
    reply_as("text/plain; charset=utf-8", status, text)
}

/// Returns a response with the given content type. A 503 asks the client to retry after a second.
pub fn reply_as(content_type: &'static str, status: StatusCode, content: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Content::Whole(content.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    if status == StatusCode::SERVICE_UNAVAILABLE {
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from(1));
    }
    response
}
