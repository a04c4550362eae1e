//! What a server answers.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::StatusCode;
use hyper::body::{Body, Frame, SizeHint};
use hyper::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use tokio::sync::mpsc::Receiver;

/// Tells a sender how many of its lines were refused, where the others were taken.
pub const REFUSED_HEADER: &str = "ccrt-refused";

/// A reply.
pub type Response = hyper::Response<Content>;

/// The body of a reply.
pub enum Content {
    /// All at once.
    Whole(Bytes),
    /// In pieces, for as long as they come.
    Stream(Receiver<Bytes>),
}

impl Body for Content {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let piece = match &mut *self {
            Self::Whole(bytes) => Poll::Ready(Some(std::mem::take(bytes)).filter(|bytes| !bytes.is_empty())),
            Self::Stream(pieces) => pieces.poll_recv(cx),
        };
        piece.map(|piece| piece.map(Frame::data).map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        if let Self::Whole(bytes) = self { SizeHint::with_exact(bytes.len() as u64) } else { SizeHint::new() }
    }
}

/// A reply in plain text. A 503 asks the client to come back in a second.
pub fn reply(status: StatusCode, text: impl Into<Bytes>) -> Response {
    reply_as("text/plain; charset=utf-8", status, text)
}

/// A reply of another content type.
pub fn reply_as(content_type: &'static str, status: StatusCode, content: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Content::Whole(content.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    if status == StatusCode::SERVICE_UNAVAILABLE {
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from(1));
    }
    response
}
