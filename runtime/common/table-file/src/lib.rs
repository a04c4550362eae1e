//! Reads a site's table from a CSV or JSON file, and follows the file as it changes.
//!
//! A [`TableFileConfig`] names the file and its key column. [`TableFile::open`] returns the first [`TableRows`], and
//! [`TableFile::poll`] returns each later table, or a [`TableFileError`] if the caller should keep its last one.
//!
//! ```
//! use ccrt_table_file::{TableFile, TableFileConfig};
//!
//! let folder = tempfile::tempdir()?;
//! let path = folder.path().join("racks.csv");
//! std::fs::write(&path, "Racks of hall 2\r\n\r\nhostname;rack\r\nn01;r1\r\n")?;
//!
//! let (mut file, table) = TableFile::open(&TableFileConfig::new(path, "hostname"))?;
//! assert_eq!(table.columns, ["hostname", "rack"]);
//! assert_eq!(table.rows.get("n01").map(|row| row.cell(1)), Some("r1"));
//! assert!(file.poll().is_none());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod access;
mod completeness;
mod config;
mod error;
mod parse;
mod row_map;
mod rows;
mod watch;
mod writer;

pub use config::{TableDelimiter, TableFileConfig, TableFilePath, TableFormat};
pub use error::TableFileError;
pub use row_map::{RowCells, RowMap};
pub use rows::{MAX_CELL_BYTES, MAX_FILE_BYTES, MAX_TABLE_CELLS, MAX_TABLE_COLUMNS, MAX_TABLE_ROWS, TableRows};
pub use watch::TableFile;
