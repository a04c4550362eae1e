//! Sends requests to the job service's REST API.
//!
//! The *job service* is the server that records jobs: ClusterCockpit's cc-backend, or one with its API.

use std::collections::HashSet;
use std::fmt;

use ccrt_network::{HttpClient, Secret, describe_request_error, excerpt, read_reply};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use url::Url;

use super::SubmitOutcome;
use crate::event::{JobEvent, JobEventKind};

const MAX_REPLY_BYTES: usize = 256 << 20;
const JOBS_PER_PAGE: usize = 500;

/// A client of the job service's REST API.
#[derive(Clone)]
pub(crate) struct JobServiceClient {
    http: HttpClient,
    /// The service's URL, without `/api`.
    base_url: Url,
    /// The JWT that each request carries. `None` means that requests are anonymous.
    token: Option<Secret>,
}

/// The key by which the job service tells the running jobs of one cluster apart.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct RunningJobKey {
    pub(crate) job_id: u32,
    /// The start of the run, in seconds since 1970.
    pub(crate) start: i64,
}

/// One page of the reply to `GET /api/jobs/`.
#[derive(Deserialize)]
struct JobListPage {
    /// The jobs on this page. `None` means the same as an empty list.
    jobs: Option<Vec<JobListEntry>>,
}

/// The fields that the adapter reads of a job in a [`JobListPage`].
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct JobListEntry {
    job_id: i64,
    /// The job's start, in seconds since 1970.
    start_time: i64,
}

impl JobServiceClient {
    pub(crate) fn new(http: HttpClient, base_url: Url, token: Option<Secret>) -> Self {
        Self { http, base_url, token }
    }

    /// Makes one attempt to submit an event.
    pub(crate) async fn submit(&self, event: &JobEvent) -> SubmitOutcome {
        let url = self.api_url(&format!("jobs/{}", event.kind.api_name()));
        let (status, reply) = match self.request(url, Some(event.body.clone())).await {
            Ok(response) => response,
            Err(reason) => return SubmitOutcome::Unreachable(reason),
        };

        match status.as_u16() {
            200..300 => SubmitOutcome::Accepted,
            400 => SubmitOutcome::Refused(describe_failure(status, &reply)),
            404 if event.kind == JobEventKind::StopJob => SubmitOutcome::UnknownJob(describe_failure(status, &reply)),
            413 => SubmitOutcome::TooLarge,
            422 => SubmitOutcome::AlreadyKnown,
            500 => SubmitOutcome::ServerError(describe_failure(status, &reply)),
            _ => SubmitOutcome::Unreachable(describe_failure(status, &reply)),
        }
    }

    /// Posts the states of a cluster's nodes, which `body` holds as JSON.
    pub(crate) async fn report_nodes(&self, body: String) -> Result<(), String> {
        self.request_expecting_success(self.api_url("nodestate"), Some(body)).await?;
        Ok(())
    }

    /// Returns the jobs of a cluster that the service has as running.
    pub(crate) async fn running_jobs(&self, cluster: &str) -> Result<HashSet<RunningJobKey>, String> {
        let mut running = HashSet::new();
        for page_number in 1_u32.. {
            let entries = self.running_jobs_page(cluster, page_number).await?;
            let count_before = running.len();
            for entry in &entries {
                if let Ok(job_id) = u32::try_from(entry.job_id) {
                    running.insert(RunningJobKey { job_id, start: entry.start_time });
                }
            }

            // A page without a new job ends the loop too, in case the service returns the same page for every number.
            if entries.len() < JOBS_PER_PAGE || running.len() == count_before {
                break;
            }
        }
        Ok(running)
    }

    /// Returns one page of a cluster's running jobs. The first page has the number 1.
    async fn running_jobs_page(&self, cluster: &str, page_number: u32) -> Result<Vec<JobListEntry>, String> {
        let mut url = self.api_url("jobs");
        url.query_pairs_mut()
            .append_pair("state", "running")
            .append_pair("cluster", cluster)
            .append_pair("items-per-page", &JOBS_PER_PAGE.to_string())
            .append_pair("page", &page_number.to_string());

        let reply = self.request_expecting_success(url, None).await?;
        let page: JobListPage =
            serde_json::from_slice(&reply).map_err(|error| format!("the reply is no list of jobs: {error}"))?;
        Ok(page.jobs.unwrap_or_default())
    }

    /// Returns the URL `BASE/api/ROUTE/`.
    fn api_url(&self, route: &str) -> Url {
        let mut url = self.base_url.clone();
        url.set_path(&format!("{}/api/{route}/", self.base_url.path().trim_end_matches('/')));
        url
    }

    /// Sends a POST with this JSON body, or a GET if there is none. Returns the status and the reply's body.
    async fn request(&self, url: Url, body: Option<String>) -> Result<(StatusCode, Vec<u8>), String> {
        let mut request = match body {
            Some(body) => self.http.request(Method::POST, url)?.header(CONTENT_TYPE, "application/json").body(body),
            None => self.http.request(Method::GET, url)?,
        };
        if let Some(token) = &self.token {
            request = request.header("X-Auth-Token", token.reveal().trim());
        }

        let response = request.send().await.map_err(describe_request_error)?;
        let status = response.status();
        let reply = read_reply(response, MAX_REPLY_BYTES).await?;
        Ok((status, reply))
    }

    /// Sends a request and returns the reply's body. A status other than 2xx is an error.
    async fn request_expecting_success(&self, url: Url, body: Option<String>) -> Result<Vec<u8>, String> {
        let (status, reply) = self.request(url, body).await?;
        if status.is_success() { Ok(reply) } else { Err(describe_failure(status, &reply)) }
    }
}

/// Shows the service's URL, without any password that it holds.
impl fmt::Display for JobServiceClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.base_url.origin().ascii_serialization(), self.base_url.path().trim_end_matches('/'))
    }
}

/// Returns the text that the log shows for an unsuccessful reply.
fn describe_failure(status: StatusCode, reply: &[u8]) -> String {
    let advice = if matches!(status.as_u16(), 401 | 403) { "; ccRestJwt needs the role api" } else { "" };
    format!("{status}: {}{advice}", excerpt(reply))
}
