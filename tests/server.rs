//! A small HTTP server on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

const MAX_REQUESTS: usize = 100;

/// Answers by path, which may end in `*`, until it is dropped. It leaves other paths waiting.
pub(crate) struct Server {
    pub(crate) port: u16,
    requests: Arc<Mutex<Vec<String>>>,
}

pub(crate) fn reply(status: u16, header: &str, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\n{header}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

impl Server {
    pub(crate) fn start(replies: Vec<(&'static str, String)>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { port: listener.local_addr().unwrap().port(), requests: Arc::default() };
        let requests = Arc::downgrade(&server.requests);
        std::thread::spawn(move || {
            let mut waiting = Vec::new();
            for mut stream in listener.incoming().flatten().take(MAX_REQUESTS) {
                let head: Vec<_> =
                    BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
                let Some(requests) = requests.upgrade() else { return };
                requests.lock().unwrap().push(head.join("\n").to_lowercase());
                let path = head.first().and_then(|line| line.split(' ').nth(1)).unwrap_or_default();
                let matches =
                    |known: &str| known.strip_suffix('*').map_or(path == known, |start| path.starts_with(start));
                match replies.iter().find(|reply| matches(reply.0)) {
                    Some((_, reply)) => drop(stream.write_all(reply.as_bytes())),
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
