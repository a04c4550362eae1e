//! The reasons for which a deployment (the versions of one WebAssembly module) refuses a change.

/// The reason why a change to a deployment was refused. A refused change has changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DeploymentError {
    /// The code or its settings can't run here.
    #[error("{0}")]
    Invalid(String),
    /// The upload lacks a valid signature by a trusted key.
    #[error("{0}")]
    Untrusted(String),
    /// The change doesn't fit the versions that the deployment holds.
    #[error("{0}")]
    Conflict(String),
    /// This node can't fetch or store something. The same change may work later.
    #[error("{0}")]
    Unavailable(String),
}
