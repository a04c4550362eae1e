//! The errors that several parts of the store return.

use std::io;

/// The reason why the store can't carry out a request at present. The same request may work later.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct StoreUnavailable(pub(crate) String);

impl StoreUnavailable {
    /// Returns the error for a request to a store whose threads have ended.
    pub(crate) fn stopped() -> Self {
        Self("the store has stopped".into())
    }
}

/// Returns the error for a file of the store's own whose format `version` is newer than this release knows.
pub(crate) fn unsupported_version(version: u32) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, format!("it has format {version}, from a later release"))
}
