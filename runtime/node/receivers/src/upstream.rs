//! An HTTP server that a receiver asks for data.

use std::time::Duration;

use ccrt_config::{ByteSize, ConfigError, ObjectReader};
use ccrt_network::{Credentials, HttpClient, excerpt, explain, read_reply};
use reqwest::{Method, RequestBuilder, StatusCode};
use url::Url;

const DEFAULT_MAX_BYTES: usize = 32 << 20;
const MAX_ERROR_BYTES: usize = 64 << 10;

/// Why there is no usable reply.
pub(crate) struct Failure {
    pub(crate) reason: String,
    /// Whether the server has found fault with the request itself.
    pub(crate) is_refusal: bool,
}

impl From<String> for Failure {
    fn from(reason: String) -> Self {
        Self { reason, is_refusal: false }
    }
}

/// A URL, the way to log in there, and the limits on a request.
pub(crate) struct Upstream {
    pub(crate) url: Url,
    pub(crate) credentials: Credentials,
    client: HttpClient,
    max_bytes: usize,
}

impl Upstream {
    /// Reads `timeout`, `max_body_size`, the credentials and the options of TLS.
    pub(crate) fn read(
        options: &mut ObjectReader<'_>,
        url: Url,
        default_timeout: Duration,
    ) -> Result<Self, ConfigError> {
        let timeout = options.time_limit("timeout", default_timeout)?;
        let max_bytes = options.optional::<ByteSize>("max_body_size")?.map(|size| size.0).filter(|&bytes| bytes > 0);
        Ok(Self {
            url,
            credentials: Credentials::read(options, "token")?,
            client: HttpClient::read(options, timeout)?,
            max_bytes: max_bytes.unwrap_or(DEFAULT_MAX_BYTES),
        })
    }

    /// The body of the reply to a request that `complete` gives its headers and body.
    pub(crate) async fn ask(
        &self,
        method: Method,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Vec<u8>, Failure> {
        let request = self.credentials.apply(self.client.request(method, self.url.clone())?);
        let response = complete(request).send().await.map_err(explain)?;
        let status = response.status();
        if status.is_success() {
            return Ok(read_reply(response, self.max_bytes).await?);
        }
        let said = match status {
            // These might quote the credentials.
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "check the credentials".into(),
            _ => excerpt(&read_reply(response, MAX_ERROR_BYTES).await.unwrap_or_default()),
        };
        Err(Failure {
            reason: if said.is_empty() { status.to_string() } else { format!("{status}: {said}") },
            is_refusal: matches!(status, StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY),
        })
    }
}
