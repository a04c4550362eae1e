//! The server's SQLite file, which the job service and the accounts share.
//!
//! A [`SqliteDatabase`] has one writer and a pool of readers. Opening it brings the file to the current format, and
//! the first time copies a [`CcBackendDatabase`] if there is one. Queries are fixed text ([`query_rows`], [`execute`])
//! or built with [`SqlBuilder`]. Calls in this crate and in the crates that use it fail with a [`ServiceError`].
//!
//! cc-backend is ClusterCockpit's web server, which ccrt's server can replace.
//!
//! ```
//! use ccrt_database::{CopiedJobTables, SqliteDatabase, query_rows};
//!
//! let folder = tempfile::tempdir()?;
//! let database = SqliteDatabase::open(&folder.path().join("job.db"), |_, _| Ok(CopiedJobTables::default()))?;
//! let names: Vec<String> = database.read(|reader| query_rows(reader, "SELECT name FROM tag", [], |row| row.get(0)))?;
//! assert!(names.is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cc_backend;
mod connections;
mod error;
pub mod json;
mod keywords;
mod migrations;
mod sql;
mod text;

pub use cc_backend::{CcBackendDatabase, CopiedJobTables, JobTableCopier, first_column, go_json_column};
pub use connections::{SqliteDatabase, connect};
pub use error::{Result, ServiceError};
pub use sql::{JsonColumn, SqlBuilder, execute, json_column, query_rows};
pub use text::{MAX_TEXT_BYTES, check_optional_text, check_required_text};
