//! Checks a write request's path, method and login for the receivers that listen, and submits its payload.
//!
//! A receiver is durable if it confirms data only once every sink has delivered it or synced it to disk.

use std::collections::HashMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use ccrt_config::{ConfigError, NonEmpty};
use ccrt_network::{
    BodyBudget, ContentEncoding, Credentials, RawBasicAuthConfig, RawBodyLimitConfig, Request, Response, Secret, reply,
};
use hyper::header::{ALLOW, AUTHORIZATION, HeaderValue, WWW_AUTHENTICATE};
use hyper::{Method, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::time::{Instant, timeout};

use crate::context::ReceiverContext;
use crate::submission::{Payload, Receipt};

/// The time that a request waits for room in the sinks or for modules. Senders commonly give up after five seconds.
const SUBMIT_TIMEOUT: Duration = Duration::from_secs(2);

/// The time that a durable request waits for sinks that have failed after its payload was taken.
const DURABILITY_TIMEOUT: Duration = Duration::from_secs(30);

/// The options for a receiver's write requests (path, login and size limits), as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawWriteEndpointConfig {
    /// The path that takes writes. One that ends in a slash includes all paths below it. The default is "/".
    path: Option<String>,
    #[serde(rename = "$flatten_basic_auth")]
    #[schemars(flatten)]
    basic_auth: RawBasicAuthConfig,
    /// A token that a request may show instead of a password: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    token: NonEmpty<Secret>,
    #[serde(rename = "$flatten_body_limits")]
    #[schemars(flatten)]
    body_limits: RawBodyLimitConfig,
}

/// The configured user name and password, against which a write request's credentials are checked.
struct WriterLogin {
    username: String,
    password: Secret,
}

/// The rules for who may write to a receiver, at which path, and how much: the checked form of
/// [`RawWriteEndpointConfig`].
pub(crate) struct WriteEndpoint {
    /// The path that takes writes, which starts with a slash.
    path: String,
    /// The accepted login. If this and `token` are both `None`, anyone may write.
    login: Option<WriterLogin>,
    /// The accepted token, or `None` if no token is accepted.
    token: Option<Secret>,
    /// The limits on the bodies of requests.
    body_budget: BodyBudget,
}

impl WriteEndpoint {
    pub(crate) fn new(raw_config: RawWriteEndpointConfig) -> Result<Self, ConfigError> {
        let no_token = None;
        let login = match Credentials::new(raw_config.basic_auth, no_token)? {
            Credentials::Basic(username, password) => Some(WriterLogin { username, password }),
            _ => None,
        };
        Ok(Self {
            path: format!("/{}", raw_config.path.unwrap_or_default().trim_start_matches('/')),
            login,
            token: raw_config.token.0,
            body_budget: raw_config.body_limits.into_budget(),
        })
    }

    /// Returns true if the request is for the configured path, or lies below a path that ends in a slash.
    pub(crate) fn matches_path(&self, request: &Request) -> bool {
        let path = request.uri().path();
        path == self.path || (self.path.ends_with('/') && path.starts_with(&self.path))
    }

    /// Returns the 404 that names the configured path.
    pub(crate) fn not_found(&self) -> Box<Response> {
        Box::new(reply(StatusCode::NOT_FOUND, format!("write to {}\n", self.path)))
    }

    /// Reads the body of a POST request from someone who may write. The error is the reply to send.
    ///
    /// `default_encoding` applies to a request without the header `Content-Encoding`.
    pub(crate) async fn read_body(
        &self,
        request: &mut Request,
        default_encoding: ContentEncoding,
    ) -> Result<Bytes, Box<Response>> {
        if request.method() != Method::POST {
            let mut refusal = reply(StatusCode::METHOD_NOT_ALLOWED, "use POST\n");
            refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("POST"));
            return Err(refusal.into());
        }
        if !self.is_authorized(request) {
            let mut refusal = reply(StatusCode::UNAUTHORIZED, "the credentials are missing or wrong\n");
            refusal.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"ccrt\""));
            return Err(refusal.into());
        }
        self.body_budget.read(request, default_encoding).await
    }

    /// Returns true if the request may write. It may log in by any of the forms that InfluxDB's clients use.
    fn is_authorized(&self, request: &Request) -> bool {
        if self.login.is_none() && self.token.is_none() {
            return true;
        }

        let header = request.headers().get(AUTHORIZATION).and_then(|value| str::from_utf8(value.as_bytes()).ok());
        match header.and_then(|header| header.split_once(' ')) {
            Some((scheme, encoded)) if scheme.eq_ignore_ascii_case("basic") => {
                BASE64_STANDARD.decode(encoded.trim()).is_ok_and(|offered| self.accepts_login(&offered))
            }
            Some((_, offered)) => self.accepts_token(offered.as_bytes()) || self.accepts_login(offered.as_bytes()),
            None => {
                let parameters = query_parameters(request);
                match (parameters.get("u"), parameters.get("p")) {
                    (Some(user), Some(password)) => self.accepts_login(format!("{user}:{password}").as_bytes()),
                    _ => false,
                }
            }
        }
    }

    /// Returns true if `offered` is the configured `USER:PASSWORD`.
    fn accepts_login(&self, offered: &[u8]) -> bool {
        if let Some(login) = &self.login
            && let Some(after_username) = offered.strip_prefix(login.username.as_bytes())
            && let Some(password) = after_username.strip_prefix(b":")
        {
            return login.password.matches(password);
        }
        false
    }

    fn accepts_token(&self, offered: &[u8]) -> bool {
        self.token.as_ref().is_some_and(|token| token.matches(offered))
    }
}

/// Returns the decoded parameters of the request's URL.
pub(crate) fn query_parameters(request: &Request) -> HashMap<String, String> {
    url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes()).into_owned().collect()
}

/// Hands a request's payload to the router, and for a durable receiver waits until it is delivered or synced.
///
/// The error is the 503 to send.
pub(crate) async fn submit_request(payload: Payload, context: &ReceiverContext) -> Result<Receipt, Box<Response>> {
    let Some(mut receipt) = context.submit(payload, Some(Instant::now() + SUBMIT_TIMEOUT)).await else {
        return Err(unavailable("the sinks have no room, or modules are behind; nothing was taken\n"));
    };
    if timeout(DURABILITY_TIMEOUT, receipt.wait_until_durable()).await != Ok(true) {
        return Err(unavailable("the data was taken, but is neither delivered nor on disk\n"));
    }
    Ok(receipt)
}

fn unavailable(reason: &'static str) -> Box<Response> {
    Box::new(reply(StatusCode::SERVICE_UNAVAILABLE, reason))
}
