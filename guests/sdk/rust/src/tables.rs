//! The tables that the operator has granted, each of which maps a key to a few columns of text.
//!
//! A plan may read tables. The host notes the rows that it reads, and asks for the plan again when one has changed. So
//! read the table in each plan, and keep no copy of it.

use crate::bindings::ccrt::guest::tables as raw;
pub use crate::bindings::ccrt::guest::tables::{Row, column_names, keys, names, publish};
use crate::{Error, Label};

/// The name of the host's table that says which job uses each part of this node.
pub const JOBS: &str = "jobs";

/// Returns the row `key` of `table`, or `None` if there is no such row.
pub fn get(table: &str, key: &str) -> Result<Option<Row>, Error> {
    let cells = raw::get(table, key)?;
    Ok(cells.map(|cells| Row { key: key.to_owned(), cells }))
}

/// Returns the row of [`JOBS`] for the part of this node that a series' tags `type` and `type-id` name. `None` means
/// that no job has that part to itself.
pub fn job(type_tag: &str, type_id: Option<&str>) -> Result<Option<Row>, Error> {
    match type_id {
        Some(id) if type_tag != "node" => get(JOBS, &format!("{type_tag}/{id}")),
        _ => get(JOBS, type_tag),
    }
}

impl Row {
    /// Creates a row without cells, to be [published](publish).
    pub fn new(key: impl Into<String>) -> Self {
        Self { key: key.into(), cells: Vec::new() }
    }

    /// Sets a cell.
    #[must_use]
    pub fn with_cell(mut self, column: impl Into<String>, text: impl Into<String>) -> Self {
        self.cells.push(Label::new(column, text));
        self
    }

    /// Returns the text in `column`, or `None` if the row has no value there.
    pub fn cell(&self, column: &str) -> Option<&str> {
        let cell = self.cells.iter().rfind(|cell| cell.key == column)?;
        Some(&cell.value)
    }
}
