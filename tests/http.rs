//! An HTTP client that shows a reply as it came, and a certificate for servers.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::servers::process::PATIENCE;
use crate::support::Site;

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    /// In lower case.
    pub(crate) head: String,
    pub(crate) body: String,
    headers: Vec<(String, String)>,
}

impl Reply {
    /// The values of the headers of that name, in their own case.
    pub(crate) fn all(&self, name: &str) -> Vec<&str> {
        self.headers.iter().filter(|header| header.0.eq_ignore_ascii_case(name)).map(|header| &*header.1).collect()
    }
}

/// One request on a connection of its own. `start` is the method and the path.
pub(crate) fn request(port: u16, start: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Option<Reply> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).ok()?;
    let body = body.as_ref();
    let mut reply = String::new();
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let head = format!("{start} HTTP/1.0\r\nHost: localhost\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
    stream.set_read_timeout(Some(PATIENCE)).and_then(|()| stream.write_all(&[head.as_bytes(), body].concat())).ok()?;
    stream.read_to_string(&mut reply).ok()?;
    let (head, body) = reply.split_once("\r\n\r\n")?;
    let headers = head
        .lines()
        .filter_map(|line| line.split_once(": "))
        .map(|(name, value)| (name.into(), value.into()))
        .collect();
    Some(Reply { status: head.split(' ').nth(1)?.parse().ok()?, head: head.to_lowercase(), body: body.into(), headers })
}

/// Writes a certificate for loopback as `cert.pem` and `key.pem`, and returns it.
pub(crate) fn certify(site: &Site) -> String {
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    site.write("cert.pem", certified.cert.pem()).write("key.pem", certified.signing_key.serialize_pem());
    certified.cert.pem()
}
