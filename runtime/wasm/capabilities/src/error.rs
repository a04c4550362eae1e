//! The error that a guest gets when one of its calls to the host fails.
//!
//! A *guest* is a running WebAssembly module. Its *grants* are the operator's list of what it may reach outside the
//! sandbox.

use std::fmt::Display;
use std::io;

use ccrt_config::ByteSize;
use ccrt_system::BlockedCallError;

/// The category of a [`CapabilityError`], so that a guest can react to a failed call without parsing the message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CapabilityErrorKind {
    /// The guest has no grant for the call.
    Denied,
    /// The file or program doesn't exist, or the collector has no readings.
    NotFound,
    /// The call didn't end within its time.
    TimedOut,
    /// The result is larger than the configuration key `limits.input` allows.
    TooLarge,
    /// The call failed for any other reason.
    Other,
}

/// The failure of a call that needs a grant. It is returned to the guest, which keeps running.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct CapabilityError {
    /// The kind of error, for the guest to branch on.
    pub kind: CapabilityErrorKind,
    /// The explanation for people. For a denied call it names the missing grant.
    pub message: String,
}

impl CapabilityError {
    /// Returns an error with this kind and message.
    pub fn new(kind: CapabilityErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn other(message: impl Display) -> Self {
        Self::new(CapabilityErrorKind::Other, message)
    }

    /// Returns the refusal of `subject`, which would need `entry` under `grants_key` in the guest's `grants`.
    pub(crate) fn denied(subject: impl Display, grants_key: &str, entry: impl Display) -> Self {
        let message = format!("{subject} is denied: grants.{grants_key} lacks \"{entry}\"");
        Self { kind: CapabilityErrorKind::Denied, message }
    }

    pub(crate) fn too_large(max_bytes: usize) -> Self {
        let message = format!("it is larger than {} (limits.input)", ByteSize(max_bytes));
        Self { kind: CapabilityErrorKind::TooLarge, message }
    }

    /// Puts `subject` before the message. A refusal stays as it is, because it names its subject already.
    pub(crate) fn with_subject(self, subject: impl Display) -> Self {
        if self.kind == CapabilityErrorKind::Denied {
            return self;
        }
        Self::new(self.kind, format_args!("{subject}: {self}"))
    }
}

impl From<io::Error> for CapabilityError {
    fn from(error: io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::NotFound => CapabilityErrorKind::NotFound,
            io::ErrorKind::TimedOut => CapabilityErrorKind::TimedOut,
            _ => CapabilityErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

impl From<BlockedCallError> for CapabilityError {
    fn from(blocked: BlockedCallError) -> Self {
        Self::new(CapabilityErrorKind::TimedOut, blocked)
    }
}
