//! Reads the bodies of requests, in bounded time and memory.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ccrt_config::{ByteSize, ConfigError, ObjectReader};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Body;
use hyper::header::CONTENT_ENCODING;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::{Request, Response, reply};

const DEFAULT_MAX_BYTES: usize = 32 << 20;
const LARGEST_MAX_BYTES: usize = 1 << 30;

/// A body gets up to this much room before it comes, so that many at once can't all get stuck
/// half way. The rest it gets as it comes, so that a stalled sender holds little.
const ADVANCE_BYTES: usize = 1 << 20;

/// A body no larger than its connection's buffer needs no room.
const SMALL_BYTES: usize = 64 << 10;

/// How long a request waits for others to make room. Meanwhile TCP holds its sender back.
const PATIENCE: Duration = Duration::from_secs(3);

/// How a body is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ContentEncoding {
    /// It isn't.
    Identity,
    /// With gzip, in any number of members.
    Gzip,
    /// As one block of Snappy.
    Snappy,
}

/// The memory that the bodies of one server's requests share.
pub struct BodyBudget {
    max_bytes: usize,
    timeout: Duration,
    /// Apart, so that compressed bodies can't take the room that they need to be expanded.
    received: Arc<Semaphore>,
    expanded: Arc<Semaphore>,
}

/// Bytes that hold their room for as long as anyone holds them.
struct Held {
    bytes: Vec<u8>,
    room: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A status and its reason.
type Refusal = (StatusCode, String);

impl BodyBudget {
    /// Reads `max_body_size` and `body_timeout`.
    pub fn read_options(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let max_bytes = match options.child("max_body_size") {
            Some(node) => Some(node.get::<ByteSize>()?.0)
                .filter(|bytes| (1..=LARGEST_MAX_BYTES).contains(bytes))
                .ok_or_else(|| node.expected("a size from 1 byte to 1 GiB"))?,
            None => DEFAULT_MAX_BYTES,
        };
        Ok(Self::new(max_bytes, options.time_limit("body_timeout", Duration::from_secs(30))?))
    }

    /// For bodies of up to `max_bytes`, which must come within `timeout`.
    pub fn new(max_bytes: usize, timeout: Duration) -> Self {
        let [received, expanded] = [(); 2].map(|()| Arc::new(Semaphore::new(2 * max_bytes.max(DEFAULT_MAX_BYTES))));
        Self { max_bytes, timeout, received, expanded }
    }

    /// The body, expanded as `Content-ContentEncoding` or else `default` says. The error is the reply.
    pub async fn read(&self, request: &mut Request, default: ContentEncoding) -> Result<Bytes, Box<Response>> {
        self.read_or_refuse(request, default).await.map_err(|(status, reason)| Box::new(reply(status, reason + "\n")))
    }

    /// Like [`read`](Self::read), with the status and the reason for a reply of the caller's own.
    pub async fn read_or_refuse(&self, request: &mut Request, default: ContentEncoding) -> Result<Bytes, Refusal> {
        self.read_and_expand(request, default).await.map(Bytes::from_owner)
    }

    async fn read_and_expand(&self, request: &mut Request, default: ContentEncoding) -> Result<Held, Refusal> {
        let named = request.headers().get(CONTENT_ENCODING).map(|name| name.as_bytes().to_ascii_lowercase());
        let encoding = match named.as_deref() {
            None | Some(b"") => default,
            Some(b"identity") => ContentEncoding::Identity,
            Some(b"gzip" | b"x-gzip") => ContentEncoding::Gzip,
            Some(b"snappy") => ContentEncoding::Snappy,
            Some(_) => return Err((StatusCode::UNSUPPORTED_MEDIA_TYPE, "use gzip, snappy or no encoding".into())),
        };
        let too_slow = |_| (StatusCode::REQUEST_TIMEOUT, format!("the body didn't come within {:?}", self.timeout));
        let received = timeout(self.timeout, self.receive(request)).await.map_err(too_slow)??;
        if encoding == ContentEncoding::Identity || received.bytes.is_empty() {
            return Ok(received);
        }
        let mut room = reserve(&self.expanded, self.max_bytes).await?;
        let max_bytes = self.max_bytes;
        let expanding = tokio::task::spawn_blocking(move || {
            let bytes = expand(received.as_ref(), encoding, max_bytes)?;
            drop(room.split(max_bytes - bytes.len()));
            Ok(Held { bytes, room })
        });
        expanding.await.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?
    }

    async fn receive(&self, request: &mut Request) -> Result<Held, Refusal> {
        let announced = usize::try_from(request.body().size_hint().lower()).unwrap_or(usize::MAX);
        if announced > self.max_bytes {
            return Err(too_large(self.max_bytes));
        }
        let advance = announced.min(ADVANCE_BYTES);
        let free = if announced <= SMALL_BYTES { announced } else { 0 };
        let mut held =
            Held { room: reserve(&self.received, advance - free).await?, bytes: Vec::with_capacity(advance) };
        while let Some(frame) = request.body_mut().frame().await {
            // Not 400, which would tell the sender that its lines are bad.
            let frame = frame.map_err(|error| (StatusCode::REQUEST_TIMEOUT, format!("the body broke off: {error}")))?;
            let Some(piece) = frame.data_ref() else { continue };
            let length = held.bytes.len() + piece.len();
            if length > self.max_bytes {
                return Err(too_large(self.max_bytes));
            } else if length > free + held.room.num_permits() {
                held.room.merge(reserve(&self.received, length - free - held.room.num_permits()).await?);
            }
            held.bytes.extend_from_slice(piece);
        }
        Ok(held)
    }
}

async fn reserve(budget: &Arc<Semaphore>, bytes: usize) -> Result<OwnedSemaphorePermit, Refusal> {
    let room = timeout(PATIENCE, budget.clone().acquire_many_owned(bytes as u32)).await.ok().and_then(Result::ok);
    room.ok_or_else(|| (StatusCode::SERVICE_UNAVAILABLE, "too many requests are in progress".into()))
}

fn too_large(max_bytes: usize) -> Refusal {
    (StatusCode::PAYLOAD_TOO_LARGE, format!("the body is larger than {}", ByteSize(max_bytes)))
}

fn expand(compressed: &[u8], encoding: ContentEncoding, max_bytes: usize) -> Result<Vec<u8>, Refusal> {
    let damaged = |error: std::io::Error| (StatusCode::BAD_REQUEST, format!("can't decompress the body: {error}"));
    if encoding == ContentEncoding::Snappy {
        if snap::raw::decompress_len(compressed).is_ok_and(|length| length > max_bytes) {
            return Err(too_large(max_bytes));
        }
        return snap::raw::Decoder::new().decompress_vec(compressed).map_err(|error| damaged(error.into()));
    }
    let mut bytes = Vec::new();
    flate2::bufread::MultiGzDecoder::new(compressed)
        .take(max_bytes as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(damaged)?;
    if bytes.len() > max_bytes { Err(too_large(max_bytes)) } else { Ok(bytes) }
}
