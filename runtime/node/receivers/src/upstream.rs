//! Sends a polling receiver's requests to an HTTP server, such as an exporter or a database.

use std::time::Duration;

use ccrt_config::{ByteSize, ConfigError, DurationOrDefault, NonEmpty};
use ccrt_network::{
    Credentials, HttpClient, RawBasicAuthConfig, RawTlsClientConfig, Secret, describe_request_error, excerpt,
    read_reply,
};
use reqwest::{Method, RequestBuilder, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

const DEFAULT_MAX_REPLY_BYTES: usize = 32 << 20;

/// The largest body of an error reply that is read, to quote its start in the log.
const MAX_ERROR_REPLY_BYTES: usize = 64 << 10;

/// The options for the requests that a receiver sends (limits, login and TLS), as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawUpstreamServerConfig {
    /// The time limit for one request. The default is 10s for a scrape, and 30s for a query.
    #[serde(default)]
    timeout: DurationOrDefault,
    /// The largest reply that is read. The default is 32MiB.
    max_body_size: Option<ByteSize>,
    #[serde(rename = "$flatten_basic_auth")]
    #[schemars(flatten)]
    basic_auth: RawBasicAuthConfig,
    /// A token to send if there is no `username`: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    token: NonEmpty<Secret>,
    #[serde(rename = "$flatten_tls")]
    #[schemars(flatten)]
    tls: RawTlsClientConfig,
}

/// The reason why a request to a polled server has brought no usable reply. The variant tells a periodic query whether
/// the request may be at fault, or should just be repeated later.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UpstreamError {
    /// The server has found fault with the request itself, with the status 400 or 422.
    #[error("{0}")]
    Refused(String),
    /// The server can't be reached, has answered with another error, or has sent an unusable reply.
    #[error("{0}")]
    Failed(String),
}

impl From<String> for UpstreamError {
    fn from(reason: String) -> Self {
        Self::Failed(reason)
    }
}

/// An HTTP server that a receiver polls: its URL, with the checked form of [`RawUpstreamServerConfig`].
pub(crate) struct UpstreamServer {
    pub(crate) url: Url,
    pub(crate) credentials: Credentials,
    client: HttpClient,
    max_reply_bytes: usize,
}

impl UpstreamServer {
    pub(crate) fn new(
        url: Url,
        raw_config: RawUpstreamServerConfig,
        default_timeout: Duration,
    ) -> Result<Self, ConfigError> {
        let max_reply_bytes = match raw_config.max_body_size {
            None | Some(ByteSize(0)) => DEFAULT_MAX_REPLY_BYTES,
            Some(ByteSize(bytes)) => bytes,
        };
        Ok(Self {
            url,
            credentials: Credentials::new(raw_config.basic_auth, raw_config.token.0)?,
            client: HttpClient::new(&raw_config.tls, raw_config.timeout.or(default_timeout))?,
            max_reply_bytes,
        })
    }

    /// Sends a request, to which `complete_request` adds its headers and body, and returns the reply's body.
    pub(crate) async fn fetch(
        &self,
        method: Method,
        complete_request: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Vec<u8>, UpstreamError> {
        let request = self.credentials.apply(self.client.request(method, self.url.clone())?);
        let response = complete_request(request).send().await.map_err(describe_request_error)?;
        let status = response.status();
        if status.is_success() {
            return Ok(read_reply(response, self.max_reply_bytes).await?);
        }

        let details = match status {
            // The bodies of these replies might quote the credentials.
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "check the credentials".into(),
            _ => excerpt(&read_reply(response, MAX_ERROR_REPLY_BYTES).await.unwrap_or_default()),
        };
        let reason = if details.is_empty() { status.to_string() } else { format!("{status}: {details}") };
        match status {
            StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => Err(UpstreamError::Refused(reason)),
            _ => Err(UpstreamError::Failed(reason)),
        }
    }
}
