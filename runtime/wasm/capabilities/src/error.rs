//! Why a call has no result.

use std::fmt::Display;

/// The kinds of error that a guest can tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum CapabilityErrorKind {
    Denied,
    NotFound,
    TimedOut,
    TooLarge,
    Other,
}

/// An error for a guest.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[expect(missing_docs, reason = "the fields explain themselves")]
pub struct CapabilityError {
    pub kind: CapabilityErrorKind,
    pub message: String,
}

impl CapabilityError {
    /// An error of this kind.
    pub fn new(kind: CapabilityErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    /// The refusal of `what`, for which `grants.KEY` would need `entry`.
    pub(crate) fn denied(what: impl Display, key: &str, entry: impl Display) -> Self {
        Self::new(CapabilityErrorKind::Denied, format_args!("{what} is denied: grants.{key} lacks \"{entry}\""))
    }

    pub(crate) fn too_large(limit: usize) -> Self {
        Self::new(
            CapabilityErrorKind::TooLarge,
            format_args!("it is larger than {} (limits.input)", ccrt_config::ByteSize(limit)),
        )
    }

    /// Says what the error is about, unless it does already.
    pub(crate) fn about(self, subject: impl Display) -> Self {
        if self.kind == CapabilityErrorKind::Denied {
            self
        } else {
            Self::new(self.kind, format_args!("{subject}: {self}"))
        }
    }
}

impl From<std::io::Error> for CapabilityError {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::NotFound => Self::new(CapabilityErrorKind::NotFound, error),
            std::io::ErrorKind::TimedOut => Self::new(CapabilityErrorKind::TimedOut, error),
            _ => Self::new(CapabilityErrorKind::Other, error),
        }
    }
}

impl From<ccrt_system::BlockedCallError> for CapabilityError {
    fn from(stuck: ccrt_system::BlockedCallError) -> Self {
        Self::new(CapabilityErrorKind::TimedOut, stuck)
    }
}
