//! A mock database that takes writes over HTTP, and fails when a test tells it to.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ccrt_network::{
    BodyBudget, ContentEncoding, Handler, HostPort, HttpListener, ListenAddress, Request, Response, ShutdownTrigger,
    reply,
};
use reqwest::StatusCode;
use serde_json::json;

use super::process::{free_port, wait_for_match};
use crate::numbered::numbers_in;
use crate::support::config_node;

/// A write request that the mock database has received, kept for a test to inspect.
#[derive(Clone, Debug)]
pub(crate) struct RecordedWrite {
    /// The path with the query, and then one line for each header.
    pub(crate) head: String,
    pub(crate) body: String,
    /// The status of the reply. It is 0 while the reply is being chosen.
    pub(crate) status: u16,
    /// The moment at which the body had arrived.
    pub(crate) time: Instant,
}

/// A function that chooses the status and the text of the reply to a write.
type MockReplyChooser = Box<dyn Fn(&RecordedWrite) -> (u16, String) + Send>;

/// The HTTP handler of a [`MockDatabase`], which records each write and replies as the test has chosen.
struct MockDatabaseHandler {
    /// The writes so far, oldest first.
    writes: Mutex<Vec<RecordedWrite>>,
    choose_reply: Mutex<MockReplyChooser>,
    /// The time between recording a write and replying to it.
    delay: Mutex<Duration>,
}

/// A mock database on loopback, which records every write and by default accepts it.
pub(crate) struct MockDatabase {
    pub(crate) port: u16,
    handler: Arc<MockDatabaseHandler>,
    /// The trigger that stops the listener when it is dropped, or `None` while the database is down.
    shutdown: Option<ShutdownTrigger>,
}

impl Handler for MockDatabaseHandler {
    async fn handle(&self, request: &mut Request) -> Response {
        // A body may have 64 MiB, and may take two minutes to arrive.
        let body = BodyBudget::new(64 << 20, Duration::from_secs(120)).read(request, ContentEncoding::Identity).await;
        let headers = request.headers().iter().map(|(name, value)| format!("\n{name}: {}", value.to_str().unwrap()));
        let head = request.uri().to_string() + &headers.collect::<String>();
        let Ok(body) = body else { return reply(StatusCode::REQUEST_TIMEOUT, "") };

        let write =
            RecordedWrite { head, body: String::from_utf8(body.into()).unwrap(), status: 0, time: Instant::now() };
        let (status, text) = self.choose_reply.lock().unwrap()(&write);
        self.writes.lock().unwrap().push(RecordedWrite { status, ..write });

        let delay = *self.delay.lock().unwrap();
        tokio::time::sleep(delay).await;
        reply(StatusCode::from_u16(status).unwrap(), text)
    }
}

impl MockDatabase {
    /// Returns a database whose port refuses connections until [`start`](Self::start) is called.
    pub(crate) fn down() -> Self {
        let handler = MockDatabaseHandler {
            writes: Mutex::default(),
            delay: Mutex::default(),
            choose_reply: Mutex::new(Box::new(|_| (204, String::new()))),
        };
        Self { port: free_port(), handler: handler.into(), shutdown: None }
    }

    /// Returns a database that is listening.
    pub(crate) fn up() -> Self {
        let mut database = Self::down();
        database.start();
        database
    }

    /// Starts to listen on the database's port.
    pub(crate) fn start(&mut self) {
        let options = config_node(&json!({}));
        let address = HostPort { host: "127.0.0.1".into(), port: self.port };
        let mut listener = HttpListener::new(&options.deserialize().unwrap(), ListenAddress::Tcp(address)).unwrap();
        listener.bind().unwrap();
        let stop = self.shutdown.insert(ShutdownTrigger::default()).subscribe();
        ccrt_network::runtime().unwrap().spawn(listener.serve(self.handler.clone(), stop));
    }

    /// Returns the URL that takes writes.
    pub(crate) fn url(&self) -> String {
        format!("http://127.0.0.1:{}/write", self.port)
    }

    /// Returns the configuration of an `http` sink that writes to this database, with `changes` merged in.
    pub(crate) fn sink(&self, changes: serde_json::Value) -> serde_json::Value {
        crate::support::merged(json!({"type": "http", "url": self.url()}), &changes)
    }

    /// Sets the function that chooses the status and the text of each reply. A 503 has `Retry-After: 1`.
    pub(crate) fn reply_with(&self, choose_reply: impl Fn(&RecordedWrite) -> (u16, String) + Send + 'static) {
        *self.handler.choose_reply.lock().unwrap() = Box::new(choose_reply);
    }

    /// Makes the database wait for `time` between recording a write and replying to it.
    pub(crate) fn delay(&self, time: Duration) {
        *self.handler.delay.lock().unwrap() = time;
    }

    /// Makes the database reply to every write with `status`.
    pub(crate) fn answer(&self, status: u16) {
        self.reply_with(move |_| (status, String::new()));
    }

    /// Returns all writes so far, also the refused ones, oldest first.
    pub(crate) fn writes(&self) -> Vec<RecordedWrite> {
        self.handler.writes.lock().unwrap().clone()
    }

    /// Returns the lines of all accepted writes.
    pub(crate) fn lines(&self) -> String {
        let writes = self.handler.writes.lock().unwrap();
        writes.iter().filter(|write| write.status < 300).map(|write| &*write.body).collect()
    }

    /// Waits until the numbered line `last` is accepted, and returns the numbers of all accepted lines.
    #[track_caller]
    pub(crate) fn numbers_up_to(&self, last: u64) -> Vec<u64> {
        let line = format!("value={last}i");
        let lines = wait_for_match(&format!("the number {last}"), || self.lines(), |lines| lines.contains(&line));
        numbers_in(&lines)
    }
}
