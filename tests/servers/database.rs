//! A stand-in for a database that takes writes over HTTP, and fails when it is told to.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ccrt_network::{
    BodyBudget, ContentEncoding, Handler, HostPort, HttpListener, ListenAddress, Request, Response, ShutdownTrigger,
    reply,
};
use reqwest::StatusCode;
use serde_json::json;

use super::process::{free_port, wait_for};
use crate::numbered::numbers_in;
use crate::support::node_of;

#[derive(Clone, Debug)]
pub(crate) struct Write {
    /// The path with the query, and then the headers.
    pub(crate) head: String,
    pub(crate) body: String,
    pub(crate) status: u16,
    pub(crate) time: Instant,
}

type Judge = Box<dyn Fn(&Write) -> (u16, String) + Send>;

struct Service {
    writes: Mutex<Vec<Write>>,
    judge: Mutex<Judge>,
    delay: Mutex<Duration>,
}

pub(crate) struct Database {
    pub(crate) port: u16,
    service: Arc<Service>,
    stopper: Option<ShutdownTrigger>,
}

impl Handler for Service {
    async fn handle(&self, request: &mut Request) -> Response {
        let body = BodyBudget::new(64 << 20, Duration::from_secs(120)).read(request, ContentEncoding::Identity).await;
        let headers = request.headers().iter().map(|(name, value)| format!("\n{name}: {}", value.to_str().unwrap()));
        let head = request.uri().to_string() + &headers.collect::<String>();
        let Ok(body) = body else { return reply(StatusCode::REQUEST_TIMEOUT, "") };
        let write = Write { head, body: String::from_utf8(body.into()).unwrap(), status: 0, time: Instant::now() };
        let (status, text) = self.judge.lock().unwrap()(&write);
        self.writes.lock().unwrap().push(Write { status, ..write });
        let delay = *self.delay.lock().unwrap();
        tokio::time::sleep(delay).await;
        reply(StatusCode::from_u16(status).unwrap(), text)
    }
}

impl Database {
    /// One whose port refuses connections.
    pub(crate) fn down() -> Self {
        let service = Service {
            writes: Mutex::default(),
            delay: Mutex::default(),
            judge: Mutex::new(Box::new(|_| (204, String::new()))),
        };
        Self { port: free_port(), service: service.into(), stopper: None }
    }

    pub(crate) fn up() -> Self {
        let mut database = Self::down();
        database.start();
        database
    }

    pub(crate) fn start(&mut self) {
        let options = node_of(&json!({}));
        let address = HostPort { host: "127.0.0.1".into(), port: self.port };
        let mut listener = HttpListener::read(&mut options.table().unwrap(), ListenAddress::Tcp(address)).unwrap();
        listener.bind().unwrap();
        let stop = self.stopper.insert(ShutdownTrigger::default()).subscribe();
        ccrt_network::runtime().unwrap().spawn(listener.serve(self.service.clone(), stop));
    }

    pub(crate) fn url(&self) -> String {
        format!("http://127.0.0.1:{}/write", self.port)
    }

    /// The entry of a sink that writes to it.
    pub(crate) fn sink(&self, more: serde_json::Value) -> serde_json::Value {
        crate::support::merged(json!({"type": "http", "url": self.url()}), &more)
    }

    /// Sets the status and the text of its replies. A 503 has `Retry-After: 1`.
    pub(crate) fn judge(&self, judge: impl Fn(&Write) -> (u16, String) + Send + 'static) {
        *self.service.judge.lock().unwrap() = Box::new(judge);
    }

    /// Makes it wait between taking a write and saying so.
    pub(crate) fn delay(&self, time: Duration) {
        *self.service.delay.lock().unwrap() = time;
    }

    pub(crate) fn answer(&self, status: u16) {
        self.judge(move |_| (status, String::new()));
    }

    pub(crate) fn writes(&self) -> Vec<Write> {
        self.service.writes.lock().unwrap().clone()
    }

    /// What it has taken.
    pub(crate) fn lines(&self) -> String {
        self.service
            .writes
            .lock()
            .unwrap()
            .iter()
            .filter(|write| write.status < 300)
            .map(|write| &*write.body)
            .collect()
    }

    /// The numbers that it has taken, once `last` is among them.
    #[track_caller]
    pub(crate) fn numbers_up_to(&self, last: u64) -> Vec<u64> {
        let line = format!("value={last}i");
        numbers_in(&wait_for(&format!("the number {last}"), || {
            Some(self.lines()).filter(|lines| lines.contains(&line))
        }))
    }
}
