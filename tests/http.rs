//! An HTTP client that returns a reply as the server sent it, and a certificate for servers on loopback.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::servers::process::WAIT_LIMIT;
use crate::support::TestDirectory;

/// An HTTP reply as [`request`] has received it, so that a test can assert on the exact status, headers and body.
#[derive(Debug)]
pub(crate) struct RawHttpReply {
    pub(crate) status: u16,
    /// The status line and the headers, in lower case.
    pub(crate) head: String,
    pub(crate) body: String,
    /// The name and the value of each header, in their original case.
    headers: Vec<(String, String)>,
}

impl RawHttpReply {
    /// Returns the values of all headers called `name`, in their original case.
    pub(crate) fn header_values(&self, name: &str) -> Vec<&str> {
        let matching = self.headers.iter().filter(|(key, _)| key.eq_ignore_ascii_case(name));
        matching.map(|(_, value)| value.as_str()).collect()
    }
}

/// Sends one request to a port on loopback, on a connection of its own. `start` is the method and the path, such as
/// `GET /ping`. Returns `None` if the connection fails or the reply isn't HTTP.
pub(crate) fn request(port: u16, start: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Option<RawHttpReply> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).ok()?;
    stream.set_read_timeout(Some(WAIT_LIMIT)).ok()?;

    let body = body.as_ref();
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let head = format!("{start} HTTP/1.0\r\nHost: localhost\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
    stream.write_all(&[head.as_bytes(), body].concat()).ok()?;

    let mut reply = String::new();
    stream.read_to_string(&mut reply).ok()?;
    let (head, body) = reply.split_once("\r\n\r\n")?;
    let status = head.split(' ').nth(1)?.parse().ok()?;
    let headers = head
        .lines()
        .filter_map(|line| line.split_once(": "))
        .map(|(name, value)| (name.into(), value.into()))
        .collect();
    Some(RawHttpReply { status, head: head.to_lowercase(), body: body.into(), headers })
}

/// Writes a self-signed certificate for 127.0.0.1 as `cert.pem` and `key.pem`, and returns the text of `cert.pem`.
pub(crate) fn write_certificate(dir: &TestDirectory) -> String {
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    dir.write("cert.pem", certified.cert.pem()).write("key.pem", certified.signing_key.serialize_pem());
    certified.cert.pem()
}
