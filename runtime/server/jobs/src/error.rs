//! Why a call has no result.

use std::fmt::Display;

/// Why a call has no result. The kinds are those that a client acts on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum JobError {
    /// The input is malformed. The message names the field.
    #[error("{0}")]
    Invalid(String),
    /// There is no such thing, or the viewer may not know of it.
    #[error("{0}")]
    Missing(String),
    /// The viewer may not do this.
    #[error("{0}")]
    Forbidden(String),
    /// It has happened already.
    #[error("{0}")]
    Conflict(String),
    /// The database, the archive or a source has failed. The same call may work later.
    #[error("{0}")]
    Unavailable(String),
}

/// The result of a call.
pub type Result<T, E = JobError> = std::result::Result<T, E>;

impl JobError {
    /// The input has a `field` that can't be used.
    pub fn invalid(field: impl Display, reason: impl Display) -> Self {
        Self::Invalid(format!("{field}: {reason}"))
    }

    /// Something that the service depends on has failed.
    pub fn unavailable(reason: impl Display) -> Self {
        Self::Unavailable(reason.to_string())
    }

    /// The same kind, with what it is about before the message.
    pub fn about(mut self, subject: impl Display) -> Self {
        let (Self::Invalid(text)
        | Self::Missing(text)
        | Self::Forbidden(text)
        | Self::Conflict(text)
        | Self::Unavailable(text)) = &mut self;
        *text = format!("{subject}: {text}");
        self
    }
}

impl From<rusqlite::Error> for JobError {
    fn from(error: rusqlite::Error) -> Self {
        Self::unavailable(format_args!("the database: {error}"))
    }
}

impl From<std::io::Error> for JobError {
    fn from(error: std::io::Error) -> Self {
        Self::unavailable(error)
    }
}

impl From<serde_json::Error> for JobError {
    fn from(error: serde_json::Error) -> Self {
        Self::unavailable(error)
    }
}
