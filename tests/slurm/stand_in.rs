//! A mock job service that keeps each request as it came, and answers as a test wants.
//!
//! The job service is the part of `runtime server` to which the adapter, `runtime slurm`, reports jobs and nodes.

use serde_json::{Value, json};

use crate::mock_http::{MockHttpServer, RecordedHttpRequest, reply_text};
use crate::servers::process::wait_for_match;
use crate::support::merged;

/// An HTTP server that stands in for the job service, so that a test can inspect the adapter's requests and choose the
/// status of the replies.
pub(super) struct MockJobService(MockHttpServer);

impl RecordedHttpRequest {
    /// Returns whether the last segment of the request's path is `route`.
    pub(super) fn is(&self, route: &str) -> bool {
        self.path.ends_with(&format!("/{route}/"))
    }
}

impl MockJobService {
    /// Starts a service that accepts everything.
    pub(super) fn start() -> Self {
        Self::answering(|_| Some(200))
    }

    /// Starts a service that answers each start, stop and node report with the status from `choose_status`. `None`
    /// leaves the request waiting. A GET always gets the list of running jobs.
    pub(super) fn answering(
        mut choose_status: impl FnMut(&RecordedHttpRequest) -> Option<u16> + Send + 'static,
    ) -> Self {
        Self(MockHttpServer::answering(move |request, earlier| {
            if request.head.starts_with("get") {
                return Some(reply_text(200, "X: y", &running_jobs_reply(earlier, request)));
            }
            let status = choose_status(request)?;
            Some(reply_text(status, "X: y", "because"))
        }))
    }

    /// Returns the adapter's configuration keys for this service, with `changes` merged in.
    pub(super) fn config(&self, changes: Value) -> Value {
        merged(json!({"ccRestUrl": self.0.url(""), "ccRestJwt": "hunter2"}), &changes)
    }

    /// Returns the requests that were sent to `route` so far.
    pub(super) fn requests(&self, route: &str) -> Vec<RecordedHttpRequest> {
        self.0.received().into_iter().filter(|request| request.is(route)).collect()
    }

    /// Waits until at least `count` requests were sent to `route`, and returns the bodies of all.
    #[track_caller]
    pub(super) fn bodies(&self, route: &str, count: usize) -> Vec<Value> {
        let requests = wait_for_match(route, || self.requests(route), |requests| requests.len() >= count);
        requests.into_iter().map(|request| request.body).collect()
    }

    /// Returns the job id in each of the [`bodies`](Self::bodies).
    #[track_caller]
    pub(super) fn ids(&self, route: &str, count: usize) -> Vec<u64> {
        self.bodies(route, count).iter().map(|body| body["jobId"].as_u64().unwrap()).collect()
    }
}

/// Returns the list of running jobs for the cluster that `question` names: the starts in `requests` without a stop.
fn running_jobs_reply(requests: &[RecordedHttpRequest], question: &RecordedHttpRequest) -> String {
    let mut started = Vec::new();
    let mut stopped = Vec::new();
    for request in requests {
        let Some(cluster) = request.body["cluster"].as_str() else { continue };
        if !question.head.contains(&format!("cluster={cluster}&")) {
            continue;
        }
        let run = json!({"jobId": request.body["jobId"], "startTime": request.body["startTime"]});
        if request.is("start_job") {
            started.push(run);
        } else if request.is("stop_job") {
            stopped.push(run);
        }
    }

    started.retain(|run| !stopped.contains(run));
    json!({"jobs": started}).to_string()
}
