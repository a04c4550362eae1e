//! A small HTTP server on loopback that gives prepared replies and records the requests.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use serde_json::Value;

/// The number of connections after which a mock server stops, which bounds its memory.
const MAX_REQUESTS: usize = 20_000;

/// A request that a [`MockHttpServer`] has received, kept for a test to inspect.
#[derive(Clone)]
pub(crate) struct RecordedHttpRequest {
    /// The request line and the headers, in lower case.
    pub(crate) head: String,
    /// The path and the query, in their original case.
    pub(crate) path: String,
    /// The body as JSON, or null if the body isn't JSON.
    pub(crate) body: Value,
}

impl RecordedHttpRequest {
    /// Reads one request. Returns `None` if the request is incomplete.
    fn read(stream: &TcpStream) -> Option<Self> {
        let mut reader = BufReader::new(stream);
        let head = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let head = head.collect::<Vec<_>>().join("\n");
        let path = head.split(' ').nth(1)?.to_owned();
        let head = head.to_lowercase();

        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        reader.read_exact(&mut body).ok()?;
        Some(Self { head, path, body: serde_json::from_slice(&body).unwrap_or_default() })
    }
}

/// An HTTP server that a test runs in place of a service that ccrt calls. It records and answers one request on each
/// connection, until the server is dropped.
pub(crate) struct MockHttpServer {
    /// The port on 127.0.0.1 on which the server listens.
    pub(crate) port: u16,
    /// The requests so far. The server's thread holds a weak reference to this list, and ends once the list is dropped.
    requests: Arc<Mutex<Vec<RecordedHttpRequest>>>,
}

/// Returns the text of an HTTP reply. `header` is one header line, and must not be empty, so tests that need no header
/// pass `X: y`.
pub(crate) fn reply_text(status: u16, header: &str, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\n{header}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

impl MockHttpServer {
    /// Starts a server that has a reply for each path in `replies`. A path that ends in `*` is a prefix. Requests for
    /// other paths are left waiting.
    pub(crate) fn start(replies: Vec<(&'static str, String)>) -> Self {
        Self::answering(move |RecordedHttpRequest { path, .. }, _| {
            for (pattern, reply) in &replies {
                let is_match = match pattern.strip_suffix('*') {
                    Some(prefix) => path.starts_with(prefix),
                    None => path == pattern,
                };
                if is_match {
                    return Some(reply.clone());
                }
            }
            None
        })
    }

    /// Starts a server that calls `answer` with each request and the earlier ones. `answer` returns the whole text of
    /// the reply, or `None` to leave the request waiting.
    pub(crate) fn answering(
        mut answer: impl FnMut(&RecordedHttpRequest, &[RecordedHttpRequest]) -> Option<String> + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { port: listener.local_addr().unwrap().port(), requests: Arc::default() };
        let requests = Arc::downgrade(&server.requests);

        std::thread::spawn(move || {
            let mut waiting = Vec::new();
            for mut stream in listener.incoming().flatten().take(MAX_REQUESTS) {
                let request = RecordedHttpRequest::read(&stream);
                let Some(requests) = requests.upgrade() else { return };
                let Some(request) = request else { continue };

                let reply = answer(&request, &requests.lock().unwrap());
                requests.lock().unwrap().push(request);
                match reply {
                    Some(reply) => drop(stream.write_all(reply.as_bytes())),
                    None => waiting.push(stream),
                }
            }
        });
        server
    }

    /// Returns the URL of `path` on this server.
    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    /// Returns the head of each request so far, in lower case.
    pub(crate) fn request_heads(&self) -> Vec<String> {
        self.received().into_iter().map(|request| request.head).collect()
    }

    /// Returns the requests so far, oldest first.
    pub(crate) fn received(&self) -> Vec<RecordedHttpRequest> {
        self.requests.lock().unwrap().clone()
    }
}

impl Drop for MockHttpServer {
    fn drop(&mut self) {
        // The connection wakes the server's thread, which then finds its list gone and ends.
        self.requests = Arc::default();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// Returns a port that refuses connections for as long as the returned guard lives. The port belongs to the client's
/// end of a connection, so it is in use although nobody listens on it.
pub(crate) fn closed_port() -> (u16, impl Sized) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (client.local_addr().unwrap().port(), (listener, client))
}
