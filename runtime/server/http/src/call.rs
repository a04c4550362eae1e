//! A request as handlers see it, and their replies.

use std::io::Write;
use std::net::IpAddr;
use std::str::FromStr;

use bytes::Bytes;
use ccrt_accounts::Principal;
use ccrt_jobs::ServiceError;
use ccrt_network::{Content, PeerInfo, Request, Response, reply, reply_as};
use flate2::Compression;
use flate2::write::GzEncoder;
use hyper::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderValue, VARY, WWW_AUTHENTICATE};
use hyper::{HeaderMap, Method, StatusCode};
use ipnet::IpNet;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) const JSON: &str = "application/json";

/// A shorter reply isn't worth compressing.
const LEAST_COMPRESSED_BYTES: usize = 16 << 10;

/// A status and its reason.
#[derive(Debug)]
pub(crate) struct Refusal(pub(crate) StatusCode, pub(crate) String);

pub(crate) type Outcome<T = Response> = Result<T, Refusal>;

impl From<ServiceError> for Refusal {
    fn from(error: ServiceError) -> Self {
        let status = match error {
            ServiceError::Invalid(_) => StatusCode::BAD_REQUEST,
            ServiceError::Missing(_) => StatusCode::NOT_FOUND,
            ServiceError::Forbidden(_) => StatusCode::FORBIDDEN,
            ServiceError::Conflict(_) => StatusCode::UNPROCESSABLE_ENTITY,
            ServiceError::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, error.to_string())
    }
}

impl From<Refusal> for Response {
    fn from(Refusal(status, reason): Refusal) -> Self {
        let body = serde_json::json!({"status": status.canonical_reason(), "error": reason});
        let mut response = reply_as(JSON, status, format!("{body}\n"));
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

pub(crate) fn json(value: &impl Serialize) -> Outcome {
    let mut text = serde_json::to_vec(value).map_err(ServiceError::from)?;
    text.push(b'\n');
    Ok(reply_as(JSON, StatusCode::OK, text))
}

pub(crate) fn message(text: impl Into<String>) -> Outcome {
    json(&serde_json::json!({"msg": text.into()}))
}

pub(crate) fn text(text: impl Into<Bytes>) -> Outcome {
    Ok(reply(StatusCode::OK, text))
}

#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) method: Method,
    pub(crate) path: String,
    /// The parts of the path that its route leaves open.
    pub(crate) arguments: Vec<String>,
    pub(crate) parameters: Vec<(String, String)>,
    pub(crate) headers: HeaderMap,
    pub(crate) address: Option<IpAddr>,
    pub(crate) body: Bytes,
    /// Nobody, until the gate has admitted someone.
    pub(crate) viewer: Principal,
    /// Whether a cookie has admitted them, and not a token.
    pub(crate) has_session: bool,
    /// Whether that session is the one of a user in the database.
    pub(crate) has_account: bool,
}

fn pairs(encoded: &[u8]) -> Vec<(String, String)> {
    url::form_urlencoded::parse(encoded).into_owned().collect()
}

/// The last address on the request's way that isn't one of `proxies`. What stands before it, anyone can claim.
fn client_address(request: &Request, proxies: &[IpNet]) -> Option<IpAddr> {
    let Some(&PeerInfo::Remote(mut address)) = request.extensions().get() else { return None };
    let headers = request.headers().get_all("x-forwarded-for").iter();
    let mut earlier = headers.flat_map(|header| header.to_str().unwrap_or_default().split(',')).rev();
    while proxies.iter().any(|network| network.contains(&address))
        && let Some(text) = earlier.next()
    {
        address = text.trim().parse::<IpAddr>().ok()?.to_canonical();
    }
    Some(address)
}

impl Call {
    /// All but the body.
    pub(crate) fn of(request: &Request, proxies: &[IpNet]) -> Self {
        Self {
            method: request.method().clone(),
            path: request.uri().path().into(),
            arguments: Vec::new(),
            parameters: pairs(request.uri().query().unwrap_or_default().as_bytes()),
            headers: request.headers().clone(),
            address: client_address(request, proxies),
            body: Bytes::new(),
            viewer: Principal::default(),
            has_session: false,
            has_account: false,
        }
    }

    /// Empty if it is missing.
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    pub(crate) fn all<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        self.parameters.iter().filter(move |(name, value)| name == key && !value.is_empty()).map(|(_, value)| &**value)
    }

    pub(crate) fn parameter<T: FromStr<Err: std::fmt::Display>>(&self, key: &str) -> Outcome<Option<T>> {
        Ok(self.all(key).next().map(str::parse).transpose().map_err(|reason| ServiceError::invalid(key, reason))?)
    }

    /// A field of a form, from the body or else from the URL. Empty if it is missing.
    pub(crate) fn field(&self, key: &str) -> String {
        let in_body =
            url::form_urlencoded::parse(&self.body).find(|(name, _)| name == key).map(|(_, value)| value.into_owned());
        in_body.or_else(|| self.all(key).next().map(String::from)).unwrap_or_default()
    }

    /// The number in the path.
    pub(crate) fn number(&self, name: &str) -> Outcome<i64> {
        Ok(self.argument(0).parse().map_err(|_| ServiceError::invalid(name, "expected a whole number in the path"))?)
    }

    pub(crate) fn argument(&self, index: usize) -> &str {
        self.arguments.get(index).map_or("", String::as_str)
    }

    pub(crate) fn json<T: DeserializeOwned>(&self) -> Outcome<T> {
        Ok(ccrt_jobs::json::parse(&self.body)?)
    }

    /// Pages aren't compressed, since their length would then tell of the secrets in them.
    pub(crate) fn compress(&self, response: &mut Response) {
        let is_page =
            response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        let is_accepted = self.header("accept-encoding").split(',').any(|name| name.trim() == "gzip");
        let Content::Whole(bytes) = response.body() else { return };
        if is_accepted && !is_page && bytes.len() >= LEAST_COMPRESSED_BYTES {
            let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
            if let Ok(compressed) = encoder.write_all(bytes).and_then(|()| encoder.finish()) {
                *response.body_mut() = Content::Whole(compressed.into());
                response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
                response.headers_mut().insert(VARY, HeaderValue::from_static("Accept-Encoding"));
            }
        }
    }
}
