//! Builds the responses of handlers: JSON, text, pages and redirections.

use std::io::Write;

use bytes::Bytes;
use ccrt_jobs::{Result, ServiceError};
use ccrt_network::{Content, HTML_CONTENT_TYPE, HttpError, JSON_CONTENT_TYPE, Response, reply, reply_as};
use flate2::Compression;
use flate2::write::GzEncoder;
use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};
use serde::Serialize;

/// The policy by which pages load nothing from other sites and run no inline script.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                                       connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

/// The size below which a body isn't worth compressing.
const MIN_COMPRESSED_BYTES: usize = 16 << 10;

/// The length from which the target of a redirection is refused.
const MAX_TARGET_BYTES: usize = 2000;

/// Returns the headers that every response but the store's gets, unless its handler has set them.
pub(crate) fn security_headers() -> [(HeaderName, HeaderValue); 4] {
    [
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(CONTENT_SECURITY_POLICY)),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (header::REFERRER_POLICY, HeaderValue::from_static("same-origin")),
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
    ]
}

/// Gives an error of the job service or of the accounts its status.
pub(crate) fn to_http_error(error: ServiceError) -> HttpError {
    let status = match error {
        ServiceError::Invalid(_) => StatusCode::BAD_REQUEST,
        ServiceError::Missing(_) => StatusCode::NOT_FOUND,
        ServiceError::Forbidden(_) => StatusCode::FORBIDDEN,
        ServiceError::Conflict(_) => StatusCode::UNPROCESSABLE_ENTITY,
        ServiceError::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
    };
    HttpError::new(status, error)
}

/// Turns a 404 into a 422, which some of cc-backend's routes answer when they find nothing.
pub(crate) fn missing_as_unprocessable(error: ServiceError) -> ServiceError {
    match error {
        ServiceError::Missing(reason) => ServiceError::Conflict(reason),
        other => other,
    }
}

/// Returns a 200 with `value` as one line of JSON.
pub(crate) fn json_response(value: &impl Serialize) -> Result<Response> {
    let mut json = serde_json::to_vec(value)?;
    json.push(b'\n');
    Ok(reply_as(JSON_CONTENT_TYPE, StatusCode::OK, json))
}

/// Returns a 200 with `{"msg": TEXT}`, by which cc-backend confirms a change.
pub(crate) fn message_response(text: &str) -> Result<Response> {
    json_response(&serde_json::json!({"msg": text}))
}

/// Returns a 200 in plain text.
pub(crate) fn text_response(text: impl Into<Bytes>) -> Response {
    reply(StatusCode::OK, text)
}

pub(crate) fn page_response(status: StatusCode, html: String) -> Response {
    reply_as(HTML_CONTENT_TYPE, status, html)
}

/// Returns a 303 to `target`, which is first checked with [`local_path`].
pub(crate) fn redirect(target: &str) -> Response {
    let location = local_path(target).parse().unwrap_or(HeaderValue::from_static("/"));
    let mut response = reply(StatusCode::SEE_OTHER, "");
    response.headers_mut().insert(header::LOCATION, location);
    response
}

/// Returns `target` if it is a path on this server, and `/` otherwise.
pub(crate) fn local_path(target: &str) -> &str {
    let is_plain =
        target.len() < MAX_TARGET_BYTES && target.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    let is_local = target.starts_with('/') && !target.starts_with("//");
    if is_plain && is_local { target } else { "/" }
}

/// Compresses a large body with gzip, if the request's header `accept_encoding` allows that.
///
/// Pages aren't compressed, since their length would then tell of the secrets in them.
pub(crate) fn compress_if_accepted(response: &mut Response, accept_encoding: &str) {
    let content_type = response.headers().get(header::CONTENT_TYPE);
    let is_page = content_type.is_some_and(|value| value.as_bytes().starts_with(b"text/html"));
    let accepts_gzip = accept_encoding.split(',').any(|name| name.trim() == "gzip");
    let Content::Whole(body) = response.body() else { return };
    if is_page || !accepts_gzip || body.len() < MIN_COMPRESSED_BYTES {
        return;
    }

    if let Ok(compressed) = gzip(body) {
        *response.body_mut() = Content::Whole(compressed.into());
        response.headers_mut().insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        response.headers_mut().insert(header::VARY, HeaderValue::from_static("Accept-Encoding"));
    }
}

fn gzip(bytes: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes)?;
    encoder.finish()
}
