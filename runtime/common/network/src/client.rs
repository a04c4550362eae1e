//! Sends requests to HTTP servers, and describes their failures.

use std::error::Error;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ccrt_config::{ByteSize, ConfigError, ConfigNode, FilePath, FromNode};
use reqwest::{Certificate, Client, Identity, Method, RequestBuilder, Response};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;
use url::Url;

use crate::key_pair::{KeyPairFiles, RawKeyPairConfig};

const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(120);

/// The TLS options of an HTTP client, as written in the configuration file.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
pub struct RawTlsClientConfig {
    /// A PEM file with the certificate authorities to trust instead of the system's.
    #[schemars(with = "Option<FilePath>")]
    ca_file: Option<ConfigNode>,
    #[serde(rename = "$flatten_key_pair")]
    #[schemars(flatten)]
    key_pair: RawKeyPairConfig,
    /// If true, any certificate of the server is accepted. The default is false.
    insecure_skip_verify: Option<bool>,
}

impl RawTlsClientConfig {
    /// Returns the value of `insecure_skip_verify`, or `None` if the key is absent.
    pub fn insecure_skip_verify(&self) -> Option<bool> {
        self.insecure_skip_verify
    }

    /// Returns true if `ca_file` is given.
    pub fn has_ca_file(&self) -> bool {
        self.ca_file.is_some()
    }
}

/// An HTTP client that keeps its connections open. Clones share the connections.
///
/// The client uses no proxy. It follows no redirect, because that could turn a write into a read.
#[derive(Clone)]
pub struct HttpClient {
    /// The time limit for one whole request.
    pub timeout: Duration,
    /// The time for which an unused connection is kept.
    pub idle_timeout: Duration,
    /// True if any certificate of the server is accepted.
    pub skips_verification: bool,
    /// The certificate authorities to trust. If there are none, the system's are used.
    authorities: Vec<Certificate>,
    /// The client's own certificate and key, if it has any.
    identity: Option<Identity>,
    pools: Arc<HttpConnectionPools>,
}

/// The reqwest clients of an [`HttpClient`], each built on first use.
///
/// There is one for each scheme, so that plain HTTP works without the system's certificates.
#[derive(Default)]
struct HttpConnectionPools {
    http: OnceLock<Client>,
    https: OnceLock<Client>,
}

impl HttpClient {
    /// Reads the files that `raw_config` names. `timeout` limits each request. No connection is opened yet.
    pub fn new(raw_config: &RawTlsClientConfig, timeout: Duration) -> Result<Self, ConfigError> {
        let authorities = match &raw_config.ca_file {
            Some(path) => read_authorities(path)?,
            None => Vec::new(),
        };
        let identity = match raw_config.key_pair.files()? {
            Some(files) => Some(read_identity(&files)?),
            None => None,
        };
        Ok(Self {
            timeout,
            idle_timeout: DEFAULT_IDLE_TIMEOUT,
            skips_verification: raw_config.insecure_skip_verify.unwrap_or(false),
            authorities,
            identity,
            pools: Arc::default(),
        })
    }

    /// Begins a request, which must be sent on the network's [`runtime`](crate::runtime).
    pub fn request(&self, method: Method, url: Url) -> Result<RequestBuilder, String> {
        let is_secure = url.scheme() == "https";
        let pool = if is_secure { &self.pools.https } else { &self.pools.http };
        let client = match pool.get() {
            Some(client) => client,
            None => {
                let client = self.build(is_secure).map_err(describe_request_error)?;
                pool.get_or_init(|| client)
            }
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
        if let Some(identity) = &self.identity {
            builder = builder.identity(identity.clone());
        }
        builder.build()
    }
}

fn read_authorities(path: &ConfigNode) -> Result<Vec<Certificate>, ConfigError> {
    match Certificate::from_pem_bundle(&path.read_named_bytes()?) {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(path.error("this file holds no certificate in PEM form")),
    }
}

fn read_identity(files: &KeyPairFiles<'_>) -> Result<Identity, ConfigError> {
    let pem = [files.certificate.read_named_bytes()?, files.private_key.read_named_bytes()?].join(&b'\n');
    Identity::from_pem(&pem).map_err(|error| files.certificate.error(describe_request_error(error)))
}

/// An `http` or `https` URL in the configuration. The URL may hold a password, so no message should show it.
#[derive(Clone)]
pub struct HttpUrl(pub Url);

impl FromNode for HttpUrl {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        read_url(node).map(Self)
    }
}

ccrt_config::config_field!(HttpUrl, |_| json_schema!({"type": "string", "examples": ["https://example.org:8080"]}));

/// Reads a value as an [`HttpUrl`].
pub fn read_url(node: &ConfigNode) -> Result<Url, ConfigError> {
    match Url::parse(node.get::<String>()?.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err(node.error("expected a URL that starts with http:// or https://")),
    }
}

/// Returns why a request has failed, without the URL, which may hold a password.
pub fn describe_request_error(error: reqwest::Error) -> String {
    describe_request_error_with_advice(error, r#"name its authority in "ca_file", or set "insecure_skip_verify""#)
}

/// Returns why a request has failed, without the URL. `advice` is added if the server's certificate isn't trusted.
pub fn describe_request_error_with_advice(error: reqwest::Error, advice: &str) -> String {
    if error.is_timeout() {
        return "no answer in time".into();
    }

    let error = error.without_url();
    let mut root_cause: &dyn Error = &error;
    while let Some(cause) = root_cause.source() {
        root_cause = cause;
    }

    let description = root_cause.to_string();
    if description.contains("peer certificate") { format!("{description}; {advice}") } else { description }
}

/// Reads the body of a reply. A body of more than `limit` bytes is an error.
pub async fn read_reply(mut response: Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe_request_error)? {
        if body.len() + chunk.len() > limit {
            return Err(format!("the reply is larger than {}", ByteSize(limit)));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
