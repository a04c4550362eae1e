//! The things that a guest (a running WebAssembly module) may do outside the sandbox. This crate itself knows nothing
//! of WebAssembly.
//!
//! The operator's [`Grants`] say which files, commands, servers and collectors one guest may reach. Every such call
//! goes through the guest's [`GuestCapabilities`], which checks the grant and only then turns to a
//! [`CapabilityBackend`]. In production that is the [`SystemBackend`], and tests of guests supply their own. A call
//! that fails returns a [`CapabilityError`] to the guest.
//!
//! [`GuestState`] is the small key-value store that a guest keeps from one start to the next. [`LatestRounds`] holds
//! the readings of native collectors for the guests that are granted them. A [`SharedTable`] maps keys to text, and a
//! guest reads and publishes tables through its [`GuestTables`].

mod backend;
mod error;
mod grants;
mod guest_capabilities;
mod latest_rounds;
mod paths;
mod state;
mod system_backend;
mod tables;

pub use backend::{CallLimits, CapabilityBackend, FileSystemSpace, GuestHttpRequest, GuestHttpResponse, ProgramOutput};
pub use error::{CapabilityError, CapabilityErrorKind};
pub use grants::{GrantedCommand, Grants};
pub use guest_capabilities::GuestCapabilities;
pub use latest_rounds::LatestRounds;
pub use state::{DEFAULT_MAX_STATE_BYTES, GuestState, SharedGuestState};
pub use system_backend::SystemBackend;
pub use tables::{GuestTables, SharedTable, TableChanges, TableReadKey, TableReaders, TableStatus};
