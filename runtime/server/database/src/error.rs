//! The error of the database, the accounts and the job service.

use std::fmt::Display;

/// The reason why a call has failed. Each variant is a case that a client treats differently, and holds the message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ServiceError {
    /// The input is malformed. The message names the field.
    #[error("{0}")]
    Invalid(String),
    /// The item doesn't exist, or the caller may not know of it.
    #[error("{0}")]
    Missing(String),
    /// The caller's roles don't allow the call.
    #[error("{0}")]
    Forbidden(String),
    /// The call contradicts the current state, as when a job is stopped twice.
    #[error("{0}")]
    Conflict(String),
    /// The database, the archive or a source of metrics has failed. The same call may work later.
    #[error("{0}")]
    Unavailable(String),
}

/// A result whose error is a [`ServiceError`] by default.
pub type Result<T, E = ServiceError> = std::result::Result<T, E>;

impl ServiceError {
    /// Returns the error for an input whose `field` can't be used.
    pub fn invalid(field: impl Display, reason: impl Display) -> Self {
        Self::Invalid(format!("{field}: {reason}"))
    }

    /// Returns the error for a failure of something that the service depends on.
    pub fn unavailable(reason: impl Display) -> Self {
        Self::Unavailable(reason.to_string())
    }

    /// Puts `subject` and a colon before the message, and keeps the variant.
    pub fn about(mut self, subject: impl Display) -> Self {
        let (Self::Invalid(message)
        | Self::Missing(message)
        | Self::Forbidden(message)
        | Self::Conflict(message)
        | Self::Unavailable(message)) = &mut self;
        *message = format!("{subject}: {message}");
        self
    }
}

impl From<rusqlite::Error> for ServiceError {
    fn from(error: rusqlite::Error) -> Self {
        Self::unavailable(format_args!("the database: {error}"))
    }
}

impl From<std::io::Error> for ServiceError {
    fn from(error: std::io::Error) -> Self {
        Self::unavailable(error)
    }
}

impl From<serde_json::Error> for ServiceError {
    fn from(error: serde_json::Error) -> Self {
        Self::unavailable(error)
    }
}
