//! Asks which nodes run jobs that need old samples.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::{Credentials, HttpClient, Secret, excerpt, explain, read_reply, read_url};
use hyper::Method;
use serde::Deserialize;
use url::Url;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 64 << 20;

/// Hosts, by cluster.
pub type UsedNodes = HashMap<String, HashSet<String>>;

/// Knows the jobs.
pub trait RunningJobs: Send {
    /// The nodes of the running jobs that began before `time`. It may block. After an error, only
    /// `memory-cap` takes samples out of memory.
    fn used_nodes(&self, time: i64) -> Result<UsedNodes, String>;
}

/// cc-backend, or a server with its API.
#[derive(Clone)]
pub(crate) struct Backend {
    url: Url,
    credentials: Credentials,
    client: HttpClient,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum UsedNodesReply {
    Wrapped {
        #[serde(rename = "usedNodes", deserialize_with = "Option::deserialize")]
        used_nodes: Option<UsedNodes>,
    },
    Bare(UsedNodes),
}

impl Backend {
    /// Reads `backend-url`, `backend-token` and `backend-tls`.
    pub(crate) fn read(main: &mut ObjectReader<'_>) -> Result<Option<Self>, ConfigError> {
        let credentials = Secret::read(main, "backend-token")?.map_or(Credentials::None, Credentials::Bearer);
        let tls = main.child("backend-tls").cloned().unwrap_or_else(|| main.node().empty_object());
        let mut tls = tls.table()?;
        let client = HttpClient::read(&mut tls, TIMEOUT)?;
        tls.finish();
        let Some(mut url) = main.given("backend-url").map(read_url).transpose()? else {
            return Ok(None);
        };
        url.set_path(&format!("{}/api/jobs/used_nodes", url.path().trim_end_matches('/')));
        Ok(Some(Self { url, credentials, client }))
    }
}

impl RunningJobs for Backend {
    fn used_nodes(&self, time: i64) -> Result<UsedNodes, String> {
        let mut url = self.url.clone();
        url.set_query(Some(&format!("ts={time}")));
        let (status, body) = ccrt_network::runtime().map_err(|error| error.to_string())?.block_on(async {
            let response =
                self.credentials.apply(self.client.request(Method::GET, url)?).send().await.map_err(explain)?;
            Ok::<_, String>((response.status(), read_reply(response, MAX_REPLY_BYTES).await?))
        })?;
        match serde_json::from_slice(&body).ok().filter(|_| status.is_success()) {
            Some(UsedNodesReply::Wrapped { used_nodes }) => Ok(used_nodes.unwrap_or_default()),
            Some(UsedNodesReply::Bare(used_nodes)) => Ok(used_nodes),
            None => Err(format!("the backend says {status}: {}", excerpt(&body))),
        }
    }
}
