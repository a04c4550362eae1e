//! Collects the columns and rows of either format, and checks the limits and the keys.

use crate::error::{TextFault, line_at, quoted};
use crate::row_map::{RowList, RowMap};
use crate::rows::{MAX_CELL_BYTES, MAX_TABLE_CELLS, MAX_TABLE_COLUMNS, MAX_TABLE_ROWS, TableRows};

/// A table that is being read. Every `offset` is a place in the file's text, for errors.
#[derive(Default)]
pub(super) struct TableBuilder {
    columns: Vec<String>,
    /// A row has no cells for the columns that were added after it.
    rows: RowList,
    row_offsets: Vec<usize>,
}

impl TableBuilder {
    pub(super) fn columns(&self) -> &[String] {
        &self.columns
    }

    pub(super) fn position_of(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column == name)
    }

    /// Adds a column, and returns its position.
    pub(super) fn add_column(&mut self, name: &str, offset: usize) -> Result<usize, TextFault> {
        if self.position_of(name).is_some() {
            return Err(TextFault::new(offset, format!("two columns are called {}", quoted(name))));
        }
        if self.columns.len() == MAX_TABLE_COLUMNS {
            return Err(TextFault::new(offset, format!("a table can have at most {MAX_TABLE_COLUMNS} columns")));
        }
        self.columns.push(cell_text(name).map_err(|reason| TextFault::new(offset, reason))?.to_owned());
        self.check_size(offset)?;
        Ok(self.columns.len() - 1)
    }

    pub(super) fn add_row(&mut self, cells: &[impl AsRef<str>], offset: usize) -> Result<(), TextFault> {
        self.rows.push(cells.iter().map(AsRef::as_ref));
        self.row_offsets.push(offset);
        self.check_size(offset)
    }

    fn check_size(&self, offset: usize) -> Result<(), TextFault> {
        if self.rows.len() > MAX_TABLE_ROWS {
            return Err(TextFault::new(offset, format!("a table can have at most {MAX_TABLE_ROWS} rows")));
        }
        if self.rows.len() * self.columns.len() > MAX_TABLE_CELLS {
            let reason =
                format!("a table can have at most {MAX_TABLE_CELLS} cells; remove the columns that no rule needs");
            return Err(TextFault::new(offset, reason));
        }
        Ok(())
    }

    /// Returns the table by the column at `key_position`. A row may be repeated, but a key can't have two rows.
    pub(super) fn finish(self, key_position: usize, text: &str) -> Result<TableRows, TextFault> {
        let mut rows = RowMap::with_capacity(self.rows.len());
        for (index, &offset) in self.row_offsets.iter().enumerate() {
            let row = self.rows.row(index);
            let key = row.cell(key_position);
            if key.is_empty() {
                let reason = format!("this row has no value in the key column {}", quoted(&self.columns[key_position]));
                return Err(TextFault::new(offset, reason));
            }

            let mut positions = 0..self.columns.len();
            if !rows.insert(key, positions.clone().map(|position| row.cell(position)))
                && let Some(first) = rows.get(key)
                && let Some(position) = positions.find(|&position| row.cell(position) != first.cell(position))
            {
                let first_index = (0..index).find(|&other| self.rows.row(other).cell(key_position) == key);
                let reason = format!(
                    "the key {} has two rows: {} is {} here, but {} in line {}",
                    quoted(key),
                    quoted(&self.columns[position]),
                    quoted(row.cell(position)),
                    quoted(first.cell(position)),
                    line_at(text, self.row_offsets[first_index.unwrap_or(index)]),
                );
                return Err(TextFault::new(offset, reason));
            }
        }
        Ok(TableRows { columns: self.columns, rows })
    }
}

/// Returns a cell's text without the blanks around it, or the reason why it can't be a cell.
pub(super) fn cell_text(raw: &str) -> Result<&str, String> {
    let text = trim(raw);
    if text.len() > MAX_CELL_BYTES {
        return Err(format!("a cell can have at most {MAX_CELL_BYTES} bytes"));
    }
    Ok(text)
}

/// Removes blanks, including the invisible ones that come with text that was copied from a web page.
pub(super) fn trim(raw: &str) -> &str {
    raw.trim_matches(|character: char| character.is_whitespace() || character == '\u{200b}')
}

/// Returns the fault that none of `columns` is the key column. It suggests the nearest.
pub(super) fn missing_key_column(key: &str, columns: &[String], offset: usize) -> TextFault {
    let mut choices = Vec::new();
    for column in columns.iter().take(MAX_TABLE_COLUMNS) {
        choices.push((format!("{column:.60}").escape_debug().to_string(), ()));
    }
    if let Some((column, ())) = choices.iter().find(|(column, ())| column.to_lowercase() == key.to_lowercase()) {
        return TextFault::new(offset, format!("unknown key column {} (did you mean \"{column}\"?)", quoted(key)));
    }
    TextFault::new(offset, ccrt_config::choose("key column", key, &choices).err().unwrap_or_default())
}
