//! A job service that keeps each request as it came, and answers as a test wants.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::running::merged;
use crate::server::reply;
use crate::servers::process::wait_for;

const MAX_REQUESTS: usize = 20_000;

#[derive(Clone)]
pub(super) struct Request {
    /// In lower case.
    pub(super) head: String,
    pub(super) body: Value,
}

pub(super) struct StandIn {
    port: u16,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Request {
    pub(super) fn is(&self, route: &str) -> bool {
        self.head.split(' ').nth(1).is_some_and(|path| path.ends_with(&format!("/{route}/")))
    }

    fn read(stream: &TcpStream) -> Option<Self> {
        let mut reader = BufReader::new(stream);
        let head = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let head = head.collect::<Vec<_>>().join("\n").to_lowercase();
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        reader.read_exact(&mut body).ok()?;
        Some(Self { head, body: serde_json::from_slice(&body).unwrap_or_default() })
    }
}

impl StandIn {
    /// Takes everything.
    pub(super) fn start() -> Self {
        Self::answering(|_| Some(200))
    }

    /// `status` is asked about each submission and report. Without one, the request is left waiting.
    pub(super) fn answering(mut status: impl FnMut(&Request) -> Option<u16> + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let service = Self { port: listener.local_addr().unwrap().port(), requests: Arc::default() };
        let requests = Arc::downgrade(&service.requests);
        std::thread::spawn(move || {
            let mut waiting = Vec::new();
            for mut stream in listener.incoming().flatten().take(MAX_REQUESTS) {
                let (request, Some(requests)) = (Request::read(&stream), requests.upgrade()) else { return };
                let Some(request) = request.filter(|request| !request.head.is_empty()) else { continue };
                let answer = match request.head.starts_with("get") {
                    true => Some(reply(200, "X: y", &running(&requests.lock().unwrap(), &request))),
                    false => status(&request).map(|status| reply(status, "X: y", "because")),
                };
                requests.lock().unwrap().push(request);
                match answer {
                    Some(answer) => drop(stream.write_all(answer.as_bytes())),
                    None => waiting.push(stream),
                }
            }
        });
        service
    }

    /// The adapter's keys for it, and `more`.
    pub(super) fn config(&self, more: Value) -> Value {
        merged(json!({"ccRestUrl": format!("http://127.0.0.1:{}", self.port), "ccRestJwt": "hunter2"}), &more)
    }

    pub(super) fn requests(&self, route: &str) -> Vec<Request> {
        self.requests.lock().unwrap().iter().filter(|request| request.is(route)).cloned().collect()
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

impl Drop for StandIn {
    fn drop(&mut self) {
        self.requests = Arc::default();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
