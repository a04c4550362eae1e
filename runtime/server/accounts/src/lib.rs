//! The server's users: their roles, passwords, login sessions and settings.
//!
//! [`Accounts`] keeps each [`User`] and [`LoginSession`] in the database that it shares with the job service. A
//! [`Principal`] is whoever makes a request, with the [`Role`]s that decide what they may do. Nothing here serves HTTP,
//! and every call blocks.
//!
//! ```
//! use ccrt_accounts::{Principal, Role};
//!
//! let adapter = Principal { name: "slurm".into(), roles: [Role::Api].into(), projects: Vec::new() };
//! assert!(adapter.is_staff());
//! assert!(adapter.require_admin().is_err());
//! ```

mod passwords;
mod principal;
mod sessions;
mod settings;
mod users;

use std::sync::Arc;

use ccrt_database::SqliteDatabase;
pub use principal::{Principal, Role};
pub use sessions::{LoginSession, SessionOwner};
pub use users::{User, UserChange, UserSource};

/// The handle through which users, login sessions and settings are read and changed in the database. Clones share the
/// same connections.
#[derive(Clone)]
pub struct Accounts {
    database: Arc<SqliteDatabase>,
}

impl Accounts {
    /// Returns the accounts in an open database.
    pub fn new(database: Arc<SqliteDatabase>) -> Self {
        Self { database }
    }
}
