//! Requests to HTTP servers.

use std::error::Error;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Certificate, Client, Identity, Method, RequestBuilder, Response};
use url::Url;

use crate::Secret;
use crate::key_pair::read_key_pair;

/// How a client proves who it is.
#[derive(Clone, Debug, Default)]
pub enum Credentials {
    /// It doesn't.
    #[default]
    None,
    /// A user name and a password.
    Basic(String, Secret),
    /// `Bearer TOKEN`.
    Bearer(Secret),
    /// InfluxDB's `Token TOKEN`, or with a user name `Token USER:PASSWORD`.
    Token(Option<String>, Secret),
}

impl Credentials {
    /// Reads `username` and `password`, or else a bearer token from `token_key`.
    pub fn read(options: &mut ObjectReader<'_>, token_key: &'static str) -> Result<Self, ConfigError> {
        let user = options.optional::<String>("username")?.filter(|user| !user.is_empty());
        match (user, Secret::read(options, "password")?, Secret::read(options, token_key)?) {
            (Some(user), Some(password), _) => Ok(Self::Basic(user, password)),
            (None, None, token) => Ok(token.map_or(Self::None, Self::Bearer)),
            _ => Err(options.node().key_problem(r#"basic authentication needs both "username" and "password""#)),
        }
    }

    /// Adds them to a request.
    pub fn apply(&self, request: RequestBuilder) -> RequestBuilder {
        match self {
            Self::None => request,
            Self::Basic(user, password) => request.basic_auth(user, Some(password.reveal())),
            Self::Bearer(token) => request.bearer_auth(token.reveal()),
            Self::Token(user, token) => {
                let user = user.as_ref().map(|user| format!("{user}:")).unwrap_or_default();
                let text = format!("Token {user}{}", token.reveal());
                match HeaderValue::from_bytes(text.as_bytes()) {
                    Ok(mut value) => {
                        value.set_sensitive(true);
                        request.header(AUTHORIZATION, value)
                    }
                    // The request then fails, with an error that doesn't show the text.
                    Err(_) => request.header(AUTHORIZATION, text),
                }
            }
        }
    }
}

/// Makes requests, over kept connections. It uses no proxy, and follows no redirect, which could
/// turn a write into a read. Clones share the connections.
#[derive(Clone)]
pub struct HttpClient {
    /// For one whole request.
    pub timeout: Duration,
    /// How long an unused connection is kept.
    pub idle_timeout: Duration,
    /// Whether any certificate will do.
    pub skips_verification: bool,
    authorities: Vec<Certificate>,
    identity: Option<Identity>,
    /// Without and with TLS, which alone needs the system's certificates.
    built: Arc<[OnceLock<Client>; 2]>,
}

impl HttpClient {
    /// Reads `ca_file`, `cert_file`, `key_file` and `insecure_skip_verify`.
    pub fn read(options: &mut ObjectReader<'_>, timeout: Duration) -> Result<Self, ConfigError> {
        let authorities = match options.child("ca_file") {
            Some(path) => Certificate::from_pem_bundle(&path.read_named_bytes()?)
                .ok()
                .filter(|all| !all.is_empty())
                .ok_or_else(|| path.problem("this file holds no certificate in PEM form"))?,
            None => Vec::new(),
        };
        let identity = match read_key_pair(options)? {
            Some((certificate, key)) => {
                let pem = [certificate.read_named_bytes()?, key.read_named_bytes()?].join(&b'\n');
                Some(Identity::from_pem(&pem).map_err(|error| certificate.problem(explain(error)))?)
            }
            None => None,
        };
        let skips_verification = options.or_default("insecure_skip_verify")?;
        let idle_timeout = Duration::from_secs(120);
        Ok(Self { timeout, idle_timeout, skips_verification, authorities, identity, built: Arc::default() })
    }

    /// Begins a request. Its future needs the [`runtime`](crate::runtime).
    pub fn request(&self, method: Method, url: Url) -> Result<RequestBuilder, String> {
        let is_secure = url.scheme() == "https";
        let built = &self.built[usize::from(is_secure)];
        let client = match built.get() {
            Some(client) => client,
            None => self.build(is_secure).map(|client| built.get_or_init(|| client)).map_err(explain)?,
        };
        Ok(client.request(method, url).timeout(self.timeout))
    }

    fn build(&self, is_secure: bool) -> reqwest::Result<Client> {
        let mut builder = Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .pool_idle_timeout(self.idle_timeout)
            .user_agent(concat!("ccrt/", env!("CARGO_PKG_VERSION")))
            .tls_danger_accept_invalid_certs(self.skips_verification);
        if !is_secure || !self.authorities.is_empty() {
            builder = builder.tls_certs_only(self.authorities.clone());
        }
        self.identity.clone().into_iter().fold(builder, reqwest::ClientBuilder::identity).build()
    }
}

/// An `http` or `https` URL. It may hold a password, so no message should show it.
pub fn read_url(node: &ConfigNode) -> Result<Url, ConfigError> {
    let url = Url::parse(node.get::<String>()?.trim()).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    url.ok_or_else(|| node.problem("expected a URL that starts with http:// or https://"))
}

/// Why a request failed, without its URL.
pub fn explain(error: reqwest::Error) -> String {
    explain_with(error, r#"name its authority in "ca_file", or set "insecure_skip_verify""#)
}

/// The same, with the caller's advice on a certificate that isn't trusted.
pub fn explain_with(error: reqwest::Error, advice: &str) -> String {
    if error.is_timeout() {
        return "no answer in time".into();
    }
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
    match causes.last().unwrap_or(&error).to_string() {
        cause if cause.contains("peer certificate") => format!("{cause}; {advice}"),
        cause => cause,
    }
}

/// The body of a reply, unless it is longer than `limit`.
pub async fn read_reply(mut response: Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(piece) = response.chunk().await.map_err(explain)? {
        if body.len() + piece.len() > limit {
            return Err(format!("the reply is larger than {}", ccrt_config::ByteSize(limit)));
        }
        body.extend_from_slice(&piece);
    }
    Ok(body)
}
