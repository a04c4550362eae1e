//! Conveniences on the capabilities.

/// Files that the operator has granted.
pub mod files {
    pub use crate::bindings::ccrt::guest::files::{Space, list_folder, read, statfs};

    /// A file as text. Bytes that aren't UTF-8 are replaced.
    pub fn read_text(path: &str) -> Result<String, crate::Error> {
        Ok(String::from_utf8(read(path)?)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()))
    }
}

/// HTTP to the origins that the operator has granted.
pub mod http {
    pub use crate::bindings::ccrt::guest::http::{Header, Request, Response, send};

    impl Request {
        /// A `GET` with no headers.
        pub fn get(url: impl Into<String>) -> Self {
            Self { method: "GET".into(), url: url.into(), headers: Vec::new(), body: Vec::new(), timeout_ms: None }
        }
    }

    impl Response {
        /// The value of a header.
        pub fn header(&self, name: &str) -> Option<&str> {
            self.headers
                .iter()
                .find(|header| header.name.eq_ignore_ascii_case(name))
                .map(|header| header.value.as_str())
        }
    }
}
