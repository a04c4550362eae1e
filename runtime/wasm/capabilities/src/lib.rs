//! What guests may do outside the sandbox. This crate knows nothing of WebAssembly.
//!
//! The operator's [`Grants`] say what one guest may reach. Every call goes through its [`Access`],
//! which checks the grant and only then turns to the [`Outside`]: the [`Real`] one, or a test's.
//! [`State`] is the little that a guest keeps from one start to the next.

mod access;
mod board;
mod error;
mod grants;
mod outside;
mod paths;
mod real;
mod state;

pub use access::Access;
pub use board::Board;
pub use error::{Error, ErrorKind};
pub use grants::{Command, Grants};
pub use outside::{Budget, Finished, Outside, Request, Response, Space};
pub use real::Real;
pub use state::{SharedState, State};
