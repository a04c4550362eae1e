//! A table's content, and its limits.

use crate::row_map::RowMap;

/// The most rows of one table.
pub const MAX_TABLE_ROWS: usize = 200_000;
/// The most columns of one table.
pub const MAX_TABLE_COLUMNS: usize = 256;
/// The largest product of a table's rows and columns. It bounds the memory of a table with many empty cells.
pub const MAX_TABLE_CELLS: usize = 2_000_000;
/// The longest key, value or column name, in bytes of UTF-8.
pub const MAX_CELL_BYTES: usize = 4096;
/// The largest file.
pub const MAX_FILE_BYTES: usize = 32 << 20;

/// The content of a table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableRows {
    /// The names of the columns. A file's key column is among them.
    pub columns: Vec<String>,
    /// The rows by their keys. A row has one text for each of `columns`, and an empty text means no value.
    pub rows: RowMap,
}
