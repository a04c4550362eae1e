//! A job service that keeps each request as it came, and answers as a test wants.

use serde_json::{Value, json};

use crate::server::{Request, Server, reply};
use crate::servers::process::wait_for;
use crate::support::merged;

pub(super) struct StandIn(Server);

impl Request {
    pub(super) fn is(&self, route: &str) -> bool {
        self.path.ends_with(&format!("/{route}/"))
    }
}

impl StandIn {
    /// Takes everything.
    pub(super) fn start() -> Self {
        Self::answering(|_| Some(200))
    }

    /// `status` is asked about each submission and report. Without one, the request is left waiting.
    pub(super) fn answering(mut status: impl FnMut(&Request) -> Option<u16> + Send + 'static) -> Self {
        Self(Server::answering(move |request, earlier| match request.head.starts_with("get") {
            true => Some(reply(200, "X: y", &running(earlier, request))),
            false => status(request).map(|status| reply(status, "X: y", "because")),
        }))
    }

    /// The adapter's keys for it, and `more`.
    pub(super) fn config(&self, more: Value) -> Value {
        merged(json!({"ccRestUrl": self.0.url(""), "ccRestJwt": "hunter2"}), &more)
    }

    pub(super) fn requests(&self, route: &str) -> Vec<Request> {
        self.0.received().into_iter().filter(|request| request.is(route)).collect()
    }

    /// The bodies that were sent to `route`, once there are at least `count`.
    #[track_caller]
    pub(super) fn bodies(&self, route: &str, count: usize) -> Vec<Value> {
        let requests = wait_for(route, || Some(self.requests(route)).filter(|requests| requests.len() >= count));
        requests.into_iter().map(|request| request.body).collect()
    }

    /// The job ids of [`bodies`](Self::bodies).
    #[track_caller]
    pub(super) fn ids(&self, route: &str, count: usize) -> Vec<u64> {
        self.bodies(route, count).iter().map(|body| body["jobId"].as_u64().unwrap()).collect()
    }
}

/// The starts without a stop, of the cluster that is asked about.
fn running(requests: &[Request], question: &Request) -> String {
    let is_asked = |cluster: &str| question.head.contains(&format!("cluster={cluster}&"));
    let requests =
        Vec::from_iter(requests.iter().filter(|request| request.body["cluster"].as_str().is_some_and(is_asked)));
    let run = |request: &Request| json!({"jobId": request.body["jobId"], "startTime": request.body["startTime"]});
    let [mut started, stopped] = ["start_job", "stop_job"]
        .map(|route| Vec::from_iter(requests.iter().copied().filter(|request| request.is(route)).map(run)));
    started.retain(|run| !stopped.contains(run));
    json!({"jobs": started}).to_string()
}
