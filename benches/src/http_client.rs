//! The benchmarks' HTTP client. It blocks and does little, so that it takes little CPU from the program under test.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// An HTTP connection over which a benchmark sends requests to the program under test, on loopback.
pub(crate) struct BenchmarkConnection {
    stream: BufReader<TcpStream>,
    /// The bearer token for each request, or `None` to send no `Authorization` header.
    token: Option<String>,
    /// `true` means HTTP/1.1 and any number of requests. `false` means HTTP/1.0 and a single request, whose reply
    /// ends with the connection, and is therefore never chunked.
    is_persistent: bool,
}

/// A server's reply to one request.
pub(crate) struct BenchmarkReply {
    status_line: String,
    body: Vec<u8>,
}

impl BenchmarkConnection {
    /// Opens a connection for any number of requests. The server closes it if it stays unused.
    pub(crate) fn persistent(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: BufReader::new(stream), token: None, is_persistent: true })
    }

    /// Opens a connection for a single request.
    pub(crate) fn single_use(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_read_timeout(Some(Duration::from_secs(300)))?;
        Ok(Self { stream: BufReader::new(stream), token: None, is_persistent: false })
    }

    pub(crate) fn with_token(self, token: &str) -> Self {
        Self { token: Some(token.to_owned()), ..self }
    }

    /// Sends a request, and returns the body of the reply, which must have a 2xx status.
    /// `route` is the method and the path, such as `GET /login`.
    pub(crate) fn call(&mut self, route: &str, body: &[u8]) -> Result<Vec<u8>> {
        let reply = self.exchange(route, body)?;
        let is_success = reply.status_line.contains(" 20");
        ensure!(is_success, "{route}: {}: {:.300}", reply.status_line, String::from_utf8_lossy(&reply.body));
        Ok(reply.body)
    }

    /// Sends a request, and returns the reply, whatever its status is.
    pub(crate) fn exchange(&mut self, route: &str, body: &[u8]) -> Result<BenchmarkReply> {
        self.write_request(route, body)?;
        self.read_reply().with_context(|| route.to_owned())
    }

    fn write_request(&mut self, route: &str, body: &[u8]) -> Result<()> {
        let mut request = Vec::new();
        if self.is_persistent {
            write!(request, "{route} HTTP/1.1\r\nHost: localhost\r\n")?;
        } else {
            write!(request, "{route} HTTP/1.0\r\n")?;
        }
        if let Some(token) = &self.token {
            write!(request, "Authorization: Bearer {token}\r\n")?;
        }
        write!(request, "Content-Length: {}\r\n\r\n", body.len())?;
        request.extend_from_slice(body);

        // A single write keeps the server from waking once for the head and again for the body.
        self.stream.get_mut().write_all(&request)?;
        Ok(())
    }

    fn read_reply(&mut self) -> Result<BenchmarkReply> {
        let mut lines = self.stream.by_ref().lines();
        let status_line = lines.next().context("there is no reply")??;
        let mut content_length: Option<usize> = None;
        for line in lines {
            let line = line?;
            if line.is_empty() {
                break;
            }
            if let Some((name, value)) = line.split_once(": ")
                && name.eq_ignore_ascii_case("content-length")
            {
                content_length = Some(value.parse()?);
            }
        }

        let mut body = Vec::new();
        if !self.is_persistent {
            self.stream.read_to_end(&mut body)?;
        } else if !status_line.contains(" 204 ") {
            body = vec![0; content_length.context("the reply has no length")?];
            self.stream.read_exact(&mut body)?;
        }
        Ok(BenchmarkReply { status_line, body })
    }
}
