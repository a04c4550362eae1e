//! Reads and decompresses the bodies of requests, in bounded time and memory.
//!
//! A *budget* is the memory that all bodies of one server may take together. Each body *reserves* its bytes from
//! it.

use std::fmt::Display;
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ccrt_config::{ByteSize, ConfigError, ConfigNode, DurationOrDefault, FromNode};
use http_body_util::BodyExt;
use hyper::body::Body;
use hyper::header::CONTENT_ENCODING;
use hyper::{HeaderMap, Request, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::http_error::HttpError;
use crate::reply::{Response, reply};

const DEFAULT_MAX_BYTES: usize = 32 << 20;
const LARGEST_MAX_BYTES: usize = 1 << 30;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// The most bytes that a body reserves before it arrives, so that many bodies at once can't all get stuck half way.
///
/// A body reserves the rest as it arrives, so that a stalled sender holds little.
const MAX_ADVANCE_BYTES: usize = 1 << 20;

/// The size of a connection's buffer. A body that is no larger reserves nothing.
const MAX_UNRESERVED_BYTES: usize = 64 << 10;

/// The longest time that a request waits for others to free memory. Meanwhile TCP holds its sender back.
const RESERVE_TIMEOUT: Duration = Duration::from_secs(3);

/// The compression of a request's body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ContentEncoding {
    /// The body isn't compressed.
    Identity,
    /// The body is gzip, in any number of members.
    Gzip,
    /// The body is one block of Snappy.
    Snappy,
}

/// The limits for the bodies of HTTP requests, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub struct RawBodyLimitConfig {
    /// The largest body of a request, also after decompression. The default is 32MiB, and the most is 1GiB.
    max_body_size: Option<MaxBodySize>,
    /// The time within which a request's body must arrive. The default is 30s.
    #[serde(default)]
    body_timeout: DurationOrDefault,
}

impl RawBodyLimitConfig {
    /// Returns a budget with these limits.
    pub fn into_budget(self) -> BodyBudget {
        let max_bytes = self.max_body_size.map_or(DEFAULT_MAX_BYTES, |size| size.0);
        BodyBudget::new(max_bytes, self.body_timeout.or(DEFAULT_TIMEOUT))
    }
}

/// The size of the largest request body in bytes, from the configuration key `max_body_size`. Reading it checks its
/// range.
struct MaxBodySize(usize);

impl FromNode for MaxBodySize {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let ByteSize(bytes) = node.deserialize()?;
        if !(1..=LARGEST_MAX_BYTES).contains(&bytes) {
            return Err(node.expected("a size from 1 byte to 1 GiB"));
        }
        Ok(Self(bytes))
    }
}

ccrt_config::config_field!(MaxBodySize, |generator| generator.subschema_for::<ByteSize>());

/// A reader of request bodies that bounds the memory of all bodies of one server, and the size and time of each.
pub struct BodyBudget {
    /// The largest body, both as it arrives and after decompression.
    max_bytes: usize,
    /// The time within which a body must arrive.
    timeout: Duration,
    /// One permit for each byte that may be held as it has arrived.
    received_bytes: Arc<Semaphore>,
    /// One permit for each byte that may be held after decompression.
    ///
    /// This budget is separate, so that compressed bodies can't take the memory that their own decompression needs.
    decompressed_bytes: Arc<Semaphore>,
}

/// A request's body in memory, with its reservation in the [`BodyBudget`]. Dropping the body frees the reserved bytes
/// for other requests.
struct ReservedBytes {
    bytes: Vec<u8>,
    _reservation: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for ReservedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl BodyBudget {
    /// Returns a budget for bodies of up to `max_bytes`, each of which must arrive within `timeout`.
    pub fn new(max_bytes: usize, timeout: Duration) -> Self {
        let total_bytes = 2 * max_bytes.max(DEFAULT_MAX_BYTES);
        Self {
            max_bytes,
            timeout,
            received_bytes: Arc::new(Semaphore::new(total_bytes)),
            decompressed_bytes: Arc::new(Semaphore::new(total_bytes)),
        }
    }

    /// Does what [`read_body`](Self::read_body) does, but the error is a response in plain text.
    pub async fn read(
        &self,
        request: &mut crate::handler::Request,
        default_encoding: ContentEncoding,
    ) -> Result<Bytes, Box<Response>> {
        match self.read_body(request, default_encoding).await {
            Ok(body) => Ok(body),
            Err(error) => Err(Box::new(reply(error.status, error.reason + "\n"))),
        }
    }

    /// Returns the body, decompressed as the header `Content-Encoding` says, or else as `default_encoding` says.
    pub async fn read_body<B>(
        &self,
        request: &mut Request<B>,
        default_encoding: ContentEncoding,
    ) -> Result<Bytes, HttpError>
    where
        B: Body<Data = Bytes, Error: Display> + Unpin,
    {
        let encoding = declared_encoding(request.headers())?.unwrap_or(default_encoding);
        let Ok(received) = timeout(self.timeout, self.receive(request.body_mut())).await else {
            let reason = format!("the body didn't come within {:?}", self.timeout);
            return Err(HttpError::new(StatusCode::REQUEST_TIMEOUT, reason));
        };
        let received = received?;

        if encoding == ContentEncoding::Identity || received.bytes.is_empty() {
            return Ok(Bytes::from_owner(received));
        }
        Ok(Bytes::from_owner(self.decompress(received, encoding).await?))
    }

    /// Collects the frames of `body`, and reserves memory for them.
    async fn receive<B>(&self, body: &mut B) -> Result<ReservedBytes, HttpError>
    where
        B: Body<Data = Bytes, Error: Display> + Unpin,
    {
        let announced_bytes = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        if announced_bytes > self.max_bytes {
            return Err(too_large(self.max_bytes));
        }

        let advance_bytes = announced_bytes.min(MAX_ADVANCE_BYTES);
        let unreserved_bytes = if announced_bytes <= MAX_UNRESERVED_BYTES { announced_bytes } else { 0 };
        let mut reservation = reserve(&self.received_bytes, advance_bytes - unreserved_bytes).await?;
        let mut bytes = Vec::with_capacity(advance_bytes);

        while let Some(frame) = body.frame().await {
            // The status isn't 400, which would tell the sender that its lines are bad.
            let frame = frame
                .map_err(|error| HttpError::new(StatusCode::REQUEST_TIMEOUT, format!("the body broke off: {error}")))?;
            let Some(chunk) = frame.data_ref() else { continue };

            let length = bytes.len() + chunk.len();
            if length > self.max_bytes {
                return Err(too_large(self.max_bytes));
            }
            let covered_bytes = unreserved_bytes + reservation.num_permits();
            if length > covered_bytes {
                reservation.merge(reserve(&self.received_bytes, length - covered_bytes).await?);
            }
            bytes.extend_from_slice(chunk);
        }
        Ok(ReservedBytes { bytes, _reservation: reservation })
    }

    /// Decompresses on a thread that may block. Until the size is known, the largest size is reserved.
    async fn decompress(
        &self,
        compressed: ReservedBytes,
        encoding: ContentEncoding,
    ) -> Result<ReservedBytes, HttpError> {
        let max_bytes = self.max_bytes;
        let mut reservation = reserve(&self.decompressed_bytes, max_bytes).await?;
        let task = tokio::task::spawn_blocking(move || {
            let bytes = if encoding == ContentEncoding::Snappy {
                decompress_snappy(compressed.as_ref(), max_bytes)?
            } else {
                decompress_gzip(compressed.as_ref(), max_bytes)?
            };
            drop(reservation.split(max_bytes - bytes.len()));
            Ok(ReservedBytes { bytes, _reservation: reservation })
        });
        task.await.map_err(HttpError::internal)?
    }
}

/// Returns the encoding that `Content-Encoding` names, or `None` if that header is missing or empty.
fn declared_encoding(headers: &HeaderMap) -> Result<Option<ContentEncoding>, HttpError> {
    let Some(name) = headers.get(CONTENT_ENCODING) else { return Ok(None) };
    match name.as_bytes().to_ascii_lowercase().as_slice() {
        b"" => Ok(None),
        b"identity" => Ok(Some(ContentEncoding::Identity)),
        b"gzip" | b"x-gzip" => Ok(Some(ContentEncoding::Gzip)),
        b"snappy" => Ok(Some(ContentEncoding::Snappy)),
        _ => Err(HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "use gzip, snappy or no encoding")),
    }
}

/// Takes `bytes` permits from `budget`, and waits up to [`RESERVE_TIMEOUT`] for them.
async fn reserve(budget: &Arc<Semaphore>, bytes: usize) -> Result<OwnedSemaphorePermit, HttpError> {
    match timeout(RESERVE_TIMEOUT, budget.clone().acquire_many_owned(bytes as u32)).await {
        Ok(Ok(reservation)) => Ok(reservation),
        _ => Err(HttpError::unavailable("too many requests are in progress")),
    }
}

fn decompress_snappy(compressed: &[u8], max_bytes: usize) -> Result<Vec<u8>, HttpError> {
    if snap::raw::decompress_len(compressed).is_ok_and(|length| length > max_bytes) {
        return Err(too_large(max_bytes));
    }
    snap::raw::Decoder::new().decompress_vec(compressed).map_err(cannot_decompress)
}

fn decompress_gzip(compressed: &[u8], max_bytes: usize) -> Result<Vec<u8>, HttpError> {
    let mut decoder = flate2::bufread::MultiGzDecoder::new(compressed).take(max_bytes as u64 + 1);
    let mut bytes = Vec::new();
    decoder.read_to_end(&mut bytes).map_err(cannot_decompress)?;
    if bytes.len() > max_bytes {
        return Err(too_large(max_bytes));
    }
    Ok(bytes)
}

fn too_large(max_bytes: usize) -> HttpError {
    HttpError::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is larger than {}", ByteSize(max_bytes)))
}

fn cannot_decompress(error: impl Display) -> HttpError {
    HttpError::bad_request(format!("can't decompress the body: {error}"))
}
