//! Adds convenient functions to the host's capabilities for files and HTTP.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it. A guest can reach only what the
//! operator has granted, by listing it in the module's configuration.

/// Access to the files that the operator has granted.
pub mod files {
    pub use crate::bindings::ccrt::guest::files::{Space, list_folder, read, statfs};

    /// Reads a file as text. Bytes that aren't UTF-8 are replaced.
    pub fn read_text(path: &str) -> Result<String, crate::Error> {
        match String::from_utf8(read(path)?) {
            Ok(text) => Ok(text),
            Err(error) => Ok(String::from_utf8_lossy(error.as_bytes()).into_owned()),
        }
    }
}

/// HTTP requests to the origins that the operator has granted.
pub mod http {
    pub use crate::bindings::ccrt::guest::http::{Header, Request, Response, send};

    impl Request {
        /// Returns a `GET` request with no headers.
        pub fn get(url: impl Into<String>) -> Self {
            Self { method: "GET".into(), url: url.into(), headers: Vec::new(), body: Vec::new(), timeout_ms: None }
        }
    }

    impl Response {
        /// Returns the value of the first header with this name, in any case.
        pub fn header(&self, name: &str) -> Option<&str> {
            let header = self.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
            Some(&header.value)
        }
    }
}
