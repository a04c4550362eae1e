//! Modules that change while the agent runs.
//!
//! Each name in `modules` is a [`Deployment`]. It holds the configured module, the releases that
//! were uploaded over it, and a shadow. Each place in the pipeline that names the module is a
//! [`ModuleInstance`], which looks at its slot between two batches, and starts the new version there with the
//! state of the old. So a swap needs no word to the threads that run guests.

mod differences;
mod record;
mod seat;
mod shadow;
mod slot;
mod store;

pub use seat::{ModuleInstance, RunningGuest};
pub use slot::{Deployment, DeploymentOptions, ModuleVersion};

/// Why a change was refused. It has changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DeploymentError {
    /// The request is at fault.
    #[error("{0}")]
    Invalid(String),
    /// Its signature is.
    #[error("{0}")]
    Untrusted(String),
    /// It doesn't fit what the slot holds.
    #[error("{0}")]
    Conflict(String),
    /// This node is at fault.
    #[error("{0}")]
    Unavailable(String),
}
