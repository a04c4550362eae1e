//! Sends HTTP requests to a source of metrics on another machine.
//!
//! A *source* is a database from which the metrics of jobs are read until they are archived.

use std::time::Duration;

use ccrt_config::{ConfigError, DurationOrDefault, NonEmpty};
use ccrt_network::{
    Credentials, HttpClient, HttpUrl, RawBasicAuthConfig, RawTlsClientConfig, Secret, describe_request_error, excerpt,
    read_reply,
};
use reqwest::Method;
use reqwest::header::CONTENT_TYPE;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::source::MetricSourceError;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: usize = 512 << 20;

/// The statuses that mean that no query would work, rather than that one query has failed.
const OUTAGE_STATUSES: [u16; 8] = [401, 403, 404, 405, 429, 502, 503, 504];

/// The credentials for a source of metrics, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawSourceCredentialConfig {
    #[serde(rename = "$flatten_basic_auth")]
    #[schemars(flatten)]
    basic_auth: RawBasicAuthConfig,
    /// The token to send with each request, in place of `username` and `password`.
    #[serde(default)]
    token: NonEmpty<Secret>,
}

impl RawSourceCredentialConfig {
    pub(super) fn into_credentials(self) -> Result<Credentials, ConfigError> {
        Credentials::new(self.basic_auth, self.token.0)
    }
}

/// The options for connecting to a source of metrics, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawSourceEndpointConfig {
    /// The source's base URL, to which the routes of its API are appended.
    url: HttpUrl,
    /// The time limit for one request. The default is 30 seconds.
    #[serde(default)]
    timeout: DurationOrDefault,
    #[serde(rename = "$flatten_tls")]
    #[schemars(flatten)]
    tls: RawTlsClientConfig,
}

/// A blocking client for the HTTP API of one source, which answers in JSON.
pub(super) struct SourceEndpoint {
    base_url: Url,
    credentials: Credentials,
    client: HttpClient,
}

impl SourceEndpoint {
    pub(super) fn new(raw_config: RawSourceEndpointConfig, credentials: Credentials) -> Result<Self, ConfigError> {
        let client = HttpClient::new(&raw_config.tls, raw_config.timeout.or(DEFAULT_TIMEOUT))?;
        Ok(Self { base_url: raw_config.url.0, credentials, client })
    }

    /// Sends a `GET` with a JSON body, as the API of ClusterCockpit's metric store expects, and parses the reply.
    pub(super) fn get_with_json<T: DeserializeOwned>(
        &self,
        route: &str,
        body: &serde_json::Value,
    ) -> Result<T, MetricSourceError> {
        self.send(Method::GET, route, "application/json", body.to_string())
    }

    /// Posts a form, and parses the reply.
    pub(super) fn post_form<T: DeserializeOwned>(
        &self,
        route: &str,
        fields: &[(&str, &str)],
    ) -> Result<T, MetricSourceError> {
        let body = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.send(Method::POST, route, "application/x-www-form-urlencoded", body)
    }

    fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &str,
        content_type: &str,
        body: String,
    ) -> Result<T, MetricSourceError> {
        let mut url = self.base_url.clone();
        url.set_path(&format!("{}/{route}", self.base_url.path().trim_end_matches('/')));
        let request = self.client.request(method, url).map_err(MetricSourceError::Down)?;
        let request = self.credentials.apply(request).header(CONTENT_TYPE, content_type).body(body);

        let runtime = ccrt_network::runtime().map_err(|error| MetricSourceError::Down(error.to_string()))?;
        let (status, reply) = runtime.block_on(async {
            let response =
                request.send().await.map_err(|error| MetricSourceError::Down(describe_request_error(error)))?;
            let status = response.status();
            let reply = read_reply(response, MAX_REPLY_BYTES).await.map_err(MetricSourceError::Failed)?;
            Ok((status, reply))
        })?;

        if status.is_success()
            && let Ok(parsed) = serde_json::from_slice(&reply)
        {
            return Ok(parsed);
        }
        let reason = format!("it says {status}: {}", excerpt(&reply));
        if OUTAGE_STATUSES.contains(&status.as_u16()) || status.is_redirection() {
            Err(MetricSourceError::Down(reason))
        } else {
            Err(MetricSourceError::Failed(reason))
        }
    }
}
