//! A small HTTP server on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use serde_json::Value;

const MAX_REQUESTS: usize = 20_000;

#[derive(Clone)]
pub(crate) struct Request {
    /// In lower case.
    pub(crate) head: String,
    pub(crate) path: String,
    /// Null if it is no JSON.
    #[cfg_attr(not(all(feature = "server", feature = "slurm")), expect(dead_code))]
    pub(crate) body: Value,
}

impl Request {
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

/// Answers until it is dropped, and keeps each request.
pub(crate) struct Server {
    pub(crate) port: u16,
    requests: Arc<Mutex<Vec<Request>>>,
}

pub(crate) fn reply(status: u16, header: &str, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\n{header}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

impl Server {
    /// Answers by path, which may end in `*`. It leaves other paths waiting.
    pub(crate) fn start(replies: Vec<(&'static str, String)>) -> Self {
        Self::answering(move |Request { path, .. }, _| {
            let matches = |known: &str| known.strip_suffix('*').map_or(path == known, |start| path.starts_with(start));
            replies.iter().find(|reply| matches(reply.0)).map(|reply| reply.1.clone())
        })
    }

    /// `answer` gets a request and the earlier ones. Without a reply, the request is left waiting.
    pub(crate) fn answering(mut answer: impl FnMut(&Request, &[Request]) -> Option<String> + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { port: listener.local_addr().unwrap().port(), requests: Arc::default() };
        let requests = Arc::downgrade(&server.requests);
        std::thread::spawn(move || {
            let mut waiting = Vec::new();
            for mut stream in listener.incoming().flatten().take(MAX_REQUESTS) {
                let (request, Some(requests)) = (Request::read(&stream), requests.upgrade()) else { return };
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

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    /// The head of each request so far, in lower case.
    pub(crate) fn requests(&self) -> Vec<String> {
        self.received().into_iter().map(|request| request.head).collect()
    }

    pub(crate) fn received(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.requests = Arc::default();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// A port of ours that refuses connections: it is in use, but nobody listens on it.
pub(crate) fn closed_port() -> (u16, impl Sized) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (client.local_addr().unwrap().port(), (listener, client))
}
