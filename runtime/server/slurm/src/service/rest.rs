//! Requests to the REST API.

use std::collections::HashSet;
use std::fmt;

use ccrt_network::{HttpClient, Secret, excerpt, explain, read_reply};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use url::Url;

use super::Answer;
use crate::event::{Event, Function};

const MAX_REPLY_BYTES: usize = 256 << 20;
const JOBS_PER_PAGE: usize = 500;

#[derive(Clone)]
pub(crate) struct Rest {
    client: HttpClient,
    base: Url,
    token: Option<Secret>,
}

#[derive(Deserialize)]
struct Page {
    jobs: Option<Vec<Listed>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Listed {
    job_id: i64,
    start_time: i64,
}

fn complaint(status: StatusCode, reply: &[u8]) -> String {
    let hint = if matches!(status.as_u16(), 401 | 403) { "; ccRestJwt needs the role api" } else { "" };
    format!("{status}: {}{hint}", excerpt(reply))
}

impl Rest {
    pub(crate) fn new(client: HttpClient, base: Url, token: Option<Secret>) -> Self {
        Self { client, base, token }
    }

    fn url(&self, route: &str) -> Url {
        let mut url = self.base.clone();
        url.set_path(&format!("{}/api/{route}/", self.base.path().trim_end_matches('/')));
        url
    }

    async fn request(&self, url: Url, body: Option<String>) -> Result<(StatusCode, Vec<u8>), String> {
        let mut request = match body {
            Some(body) => self.client.request(Method::POST, url)?.header(CONTENT_TYPE, "application/json").body(body),
            None => self.client.request(Method::GET, url)?,
        };
        if let Some(token) = &self.token {
            request = request.header("X-Auth-Token", token.reveal().trim());
        }
        let response = request.send().await.map_err(explain)?;
        Ok((response.status(), read_reply(response, MAX_REPLY_BYTES).await?))
    }

    async fn expect_success(&self, url: Url, body: Option<String>) -> Result<Vec<u8>, String> {
        let (status, reply) = self.request(url, body).await?;
        if status.is_success() { Ok(reply) } else { Err(complaint(status, &reply)) }
    }

    pub(super) async fn submit(&self, event: &Event) -> Answer {
        let url = self.url(&format!("jobs/{}", event.function.name()));
        let (status, reply) = match self.request(url, Some(event.body.clone())).await {
            Ok(answer) => answer,
            Err(reason) => return Answer::Unreachable(reason),
        };
        match (status.as_u16(), event.function) {
            (200..300, _) => Answer::Taken,
            (422, _) => Answer::Known,
            (413, _) => Answer::TooLarge,
            (400, _) | (404, Function::StopJob) => Answer::Refused(complaint(status, &reply)),
            (500, _) => Answer::Failed(complaint(status, &reply)),
            _ => Answer::Unreachable(complaint(status, &reply)),
        }
    }

    pub(super) async fn report_nodes(&self, body: String) -> Result<(), String> {
        self.expect_success(self.url("nodestate"), Some(body)).await.map(drop)
    }

    /// The ids and start times of a cluster's running jobs.
    pub(super) async fn running_jobs(&self, cluster: &str) -> Result<HashSet<(u32, i64)>, String> {
        let mut running = HashSet::new();
        for number in 1_u32.. {
            let mut url = self.url("jobs");
            let size = JOBS_PER_PAGE.to_string();
            let number = number.to_string();
            let query = [("state", "running"), ("cluster", cluster), ("items-per-page", &size), ("page", &number)];
            url.query_pairs_mut().extend_pairs(query);
            let page: Page = serde_json::from_slice(&self.expect_success(url, None).await?)
                .map_err(|error| format!("the reply is no list of jobs: {error}"))?;
            let jobs = page.jobs.unwrap_or_default();
            let before = running.len();
            running.extend(jobs.iter().filter_map(|job| Some((job.job_id.try_into().ok()?, job.start_time))));
            if jobs.len() < JOBS_PER_PAGE || running.len() == before {
                break;
            }
        }
        Ok(running)
    }
}

/// Without a password that the URL may hold.
impl fmt::Display for Rest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.base.origin().ascii_serialization(), self.base.path().trim_end_matches('/'))
    }
}
