//! Asks cc-backend which nodes run jobs, and so still need their old samples.
//!
//! cc-backend is ClusterCockpit's web server, which keeps the database of jobs.

use std::time::Duration;

use ccrt_config::{ConfigError, NonEmpty};
use ccrt_network::{
    Credentials, HttpClient, HttpUrl, RawTlsClientConfig, Secret, describe_request_error, excerpt, read_reply,
};
use hyper::{Method, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use crate::running_jobs::{RunningJobs, UsedNodes};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 64 << 20;

/// The options for reaching cc-backend, as written in the section `main` of the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct RawUsedNodesClientConfig {
    /// The token that is sent to `backend-url`.
    #[serde(default)]
    backend_token: NonEmpty<Secret>,
    /// The TLS options for `backend-url`, such as `ca_file`.
    backend_tls: Option<RawTlsClientConfig>,
    /// The address of cc-backend, or of a server with its API. The nodes of its running jobs keep their samples
    /// beyond the retention. While it doesn't answer, all nodes keep theirs.
    #[serde(default)]
    backend_url: NonEmpty<HttpUrl>,
}

impl RawUsedNodesClientConfig {
    /// Returns the client, or `None` without the configuration key `backend-url`. The TLS options are checked in either
    /// case.
    pub(crate) fn into_client(self) -> Result<Option<UsedNodesClient>, ConfigError> {
        let http = HttpClient::new(&self.backend_tls.unwrap_or_default(), REQUEST_TIMEOUT)?;
        let Some(HttpUrl(mut url)) = self.backend_url.0 else { return Ok(None) };
        url.set_path(&format!("{}/api/jobs/used_nodes", url.path().trim_end_matches('/')));
        let credentials = self.backend_token.0.map_or(Credentials::None, Credentials::Bearer);
        Ok(Some(UsedNodesClient { url, credentials, http }))
    }
}

/// A client that asks which nodes run jobs, so that the store keeps those nodes' old samples in memory. It calls the
/// route `/api/jobs/used_nodes` of cc-backend, or of a server with the same API.
#[derive(Clone)]
pub(crate) struct UsedNodesClient {
    /// The URL of the route, without a query.
    url: Url,
    credentials: Credentials,
    http: HttpClient,
}

/// The JSON reply of `/api/jobs/used_nodes`, in either of the two shapes that are accepted.
#[derive(Deserialize)]
#[serde(untagged)]
enum UsedNodesReply {
    /// The nodes are under the key `usedNodes`, which must be there but may be `null`.
    Wrapped {
        #[serde(rename = "usedNodes", deserialize_with = "Option::deserialize")]
        used_nodes: Option<UsedNodes>,
    },
    /// The reply is the map from clusters to nodes itself.
    Bare(UsedNodes),
}

impl UsedNodesClient {
    /// Requests the nodes of the jobs that began before `time`, and returns the reply's status and body.
    async fn fetch(&self, time: i64) -> Result<(StatusCode, Vec<u8>), String> {
        let mut url = self.url.clone();
        url.set_query(Some(&format!("ts={time}")));
        let request = self.credentials.apply(self.http.request(Method::GET, url)?);

        let response = request.send().await.map_err(describe_request_error)?;
        let status = response.status();
        let body = read_reply(response, MAX_REPLY_BYTES).await?;
        Ok((status, body))
    }
}

impl RunningJobs for UsedNodesClient {
    fn used_nodes(&self, time: i64) -> Result<UsedNodes, String> {
        let runtime = ccrt_network::runtime().map_err(|error| error.to_string())?;
        let (status, body) = runtime.block_on(self.fetch(time))?;

        if status.is_success()
            && let Ok(reply) = serde_json::from_slice(&body)
        {
            return match reply {
                UsedNodesReply::Wrapped { used_nodes } => Ok(used_nodes.unwrap_or_default()),
                UsedNodesReply::Bare(used_nodes) => Ok(used_nodes),
            };
        }
        Err(format!("the backend says {status}: {}", excerpt(&body)))
    }
}
