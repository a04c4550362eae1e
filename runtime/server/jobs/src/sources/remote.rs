//! Requests to a source on another machine.

use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_network::{Credentials, HttpClient, excerpt, explain, read_reply, read_url};
use reqwest::Method;
use reqwest::header::CONTENT_TYPE;
use serde::de::DeserializeOwned;
use url::Url;

use super::Fault;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: usize = 512 << 20;

/// Statuses that say nothing about the one query.
const OUTAGES: [u16; 8] = [401, 403, 404, 405, 429, 502, 503, 504];

pub(super) struct Remote {
    url: Url,
    credentials: Credentials,
    client: HttpClient,
}

impl Remote {
    /// Reads `url`, `timeout` and the options for TLS.
    pub(super) fn read(options: &mut ObjectReader<'_>, credentials: Credentials) -> Result<Self, ConfigError> {
        let url = read_url(&options.required::<ConfigNode>("url")?)?;
        let timeout = options.time_limit("timeout", TIMEOUT)?;
        Ok(Self { url, credentials, client: HttpClient::read(options, timeout)? })
    }

    pub(super) fn post_form<T: DeserializeOwned>(&self, route: &str, fields: &[(&str, &str)]) -> Result<T, Fault> {
        let body = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.call(Method::POST, route, "application/x-www-form-urlencoded", body)
    }

    pub(super) fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &str,
        content_type: &str,
        body: String,
    ) -> Result<T, Fault> {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/{route}", self.url.path().trim_end_matches('/')));
        let request = self.credentials.apply(self.client.request(method, url).map_err(Fault::Down)?);
        let runtime = ccrt_network::runtime().map_err(|error| Fault::Down(error.to_string()))?;
        let (status, body) = runtime.block_on(async {
            let sent = request.header(CONTENT_TYPE, content_type).body(body).send().await;
            let response = sent.map_err(|error| Fault::Down(explain(error)))?;
            Ok((response.status(), read_reply(response, MAX_REPLY_BYTES).await.map_err(Fault::Failed)?))
        })?;
        let reason = || format!("it says {status}: {}", excerpt(&body));
        match status {
            _ if status.is_success() => serde_json::from_slice(&body).map_err(|_| Fault::Failed(reason())),
            _ if OUTAGES.contains(&status.as_u16()) || status.is_redirection() => Err(Fault::Down(reason())),
            _ => Err(Fault::Failed(reason())),
        }
    }
}
