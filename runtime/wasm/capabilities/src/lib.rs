//! What guests may do outside the sandbox. This crate knows nothing of WebAssembly.
//!
//! The operator's [`Grants`] say what one guest may reach. Every call goes through its [`GuestCapabilities`],
//! which checks the grant and only then turns to the [`CapabilityBackend`]: the [`SystemBackend`] one, or a test's.
//! [`GuestState`] is the little that a guest keeps from one start to the next.

mod access;
mod board;
mod error;
mod grants;
mod outside;
mod paths;
mod real;
mod state;

pub use access::GuestCapabilities;
pub use board::LatestRounds;
pub use error::{CapabilityError, CapabilityErrorKind};
pub use grants::{GrantedCommand, Grants};
pub use outside::{CallLimits, CapabilityBackend, FileSystemSpace, GuestHttpRequest, GuestHttpResponse, ProgramOutput};
pub use real::SystemBackend;
pub use state::{GuestState, SharedGuestState};
