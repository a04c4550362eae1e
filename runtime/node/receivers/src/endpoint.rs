//! What the receivers that listen for HTTP share: the login, and the answer to a write.

use std::collections::HashMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::{BodyBudget, ContentEncoding, Request, Response, Secret, reply};
use hyper::header::{ALLOW, AUTHORIZATION, HeaderValue, WWW_AUTHENTICATE};
use hyper::{Method, StatusCode};
use tokio::time::Instant;

use crate::intake::ReceiverContext;
use crate::{Payload, Receipt};

/// How long a request waits for room in the sinks. Senders commonly give up after five seconds.
const PATIENCE: Duration = Duration::from_secs(2);

/// How long a durable request waits for sinks that have failed after it was taken.
const TIME_TO_BE_SAFE: Duration = Duration::from_secs(30);

/// Who may write, where, and how much.
pub(crate) struct Endpoint {
    path: String,
    user: Option<(String, Secret)>,
    token: Option<Secret>,
    bodies: BodyBudget,
}

impl Endpoint {
    /// Reads `path`, `username`, `password`, `token`, and the limits on bodies.
    pub(crate) fn read(options: &mut ObjectReader<'_>, default_path: &str) -> Result<Self, ConfigError> {
        let path = options.optional::<String>("path")?.unwrap_or_else(|| default_path.into());
        let user = options.optional::<String>("username")?.filter(|user| !user.is_empty());
        let user = match (user, Secret::read(options, "password")?) {
            (Some(user), Some(password)) => Some((user, password)),
            (None, None) => None,
            _ => {
                return Err(options.node().key_problem(r#"basic authentication needs both "username" and "password""#));
            }
        };
        let token = Secret::read(options, "token")?;
        let bodies = BodyBudget::read_options(options)?;
        Ok(Self { path: format!("/{}", path.trim_start_matches('/')), user, token, bodies })
    }

    /// Whether the request is for the configured path. One that ends in a slash has all below it.
    pub(crate) fn has_path_of(&self, request: &Request) -> bool {
        let path = request.uri().path();
        path == self.path || self.path.ends_with('/') && path.starts_with(&self.path)
    }

    pub(crate) fn not_found(&self) -> Box<Response> {
        Box::new(reply(StatusCode::NOT_FOUND, format!("write to {}\n", self.path)))
    }

    /// The body of a POST request from someone who may write.
    pub(crate) async fn body(&self, request: &mut Request, encoding: ContentEncoding) -> Result<Bytes, Box<Response>> {
        if request.method() != Method::POST {
            let mut refusal = reply(StatusCode::METHOD_NOT_ALLOWED, "use POST\n");
            refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("POST"));
            return Err(refusal.into());
        }
        self.authenticate(request)?;
        self.bodies.read(request, encoding).await
    }

    /// Takes every form that InfluxDB's clients use.
    fn authenticate(&self, request: &Request) -> Result<(), Box<Response>> {
        let is_user = |login: &[u8]| {
            let Some((user, password)) = &self.user else { return false };
            let rest = login.strip_prefix(user.as_bytes()).and_then(|rest| rest.strip_prefix(b":"));
            rest.is_some_and(|offered| password.matches(offered))
        };
        let is_token = |offered: &str| self.token.as_ref().is_some_and(|token| token.matches(offered.as_bytes()));
        let header = request.headers().get(AUTHORIZATION).and_then(|value| str::from_utf8(value.as_bytes()).ok());
        let is_known = match header.and_then(|header| header.split_once(' ')) {
            _ if self.user.is_none() && self.token.is_none() => true,
            Some((scheme, login)) if scheme.eq_ignore_ascii_case("basic") => {
                BASE64_STANDARD.decode(login.trim()).is_ok_and(|login| is_user(&login))
            }
            Some((_, login)) => is_token(login) || is_user(login.as_bytes()),
            None => {
                let query = query(request);
                query.get("u").zip(query.get("p")).is_some_and(|(u, p)| is_user(format!("{u}:{p}").as_bytes()))
            }
        };
        if is_known {
            return Ok(());
        }
        let mut refusal = reply(StatusCode::UNAUTHORIZED, "the credentials are missing or wrong\n");
        refusal.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"ccrt\""));
        Err(refusal.into())
    }
}

pub(crate) fn query(request: &Request) -> HashMap<String, String> {
    url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes()).into_owned().collect()
}

/// Hands a request's payload over, and waits as long as the receiver promises. The error is a 503.
pub(crate) async fn hand_over(payload: Payload, intake: &ReceiverContext) -> Result<Receipt, Box<Response>> {
    let unavailable = |reason: &'static str| Box::new(reply(StatusCode::SERVICE_UNAVAILABLE, reason));
    let receipt = intake.submit(payload, Some(Instant::now() + PATIENCE)).await;
    let mut receipt = receipt.ok_or_else(|| unavailable("the sinks have no room; nothing was taken\n"))?;
    let is_safe = tokio::time::timeout(TIME_TO_BE_SAFE, receipt.is_safe()).await == Ok(true);
    if is_safe { Ok(receipt) } else { Err(unavailable("the data was taken, but is neither delivered nor on disk\n")) }
}
