//! Reads the header and the rows of a CSV text.

use csv::{Reader, ReaderBuilder, StringRecord};

use super::builder::{TableBuilder, cell_text, missing_key_column, trim};
use super::{csv_header, csv_quotes};
use crate::config::TableFileConfig;
use crate::error::{TextFault, quoted};
use crate::rows::TableRows;

pub(super) fn parse(config: &TableFileConfig, text: &str) -> Result<TableRows, TextFault> {
    let header = csv_header::find(config, text)?;
    let prepared = csv_quotes::prepare(text, header.offset, header.delimiter, config.comment.as_deref())?;
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(header.delimiter);
    let mut cursor = CsvCursor {
        reader: builder.from_reader(&prepared[header.offset..]),
        text,
        start: header.offset,
        delimiter: header.delimiter,
        record: StringRecord::new(),
        offset: header.offset,
    };

    let mut table = TableBuilder::default();
    let is_named = read_header(&mut cursor, &mut table)?;
    let Some(key_position) = table.position_of(&config.key) else {
        return Err(missing_key_column(&config.key, table.columns(), header.offset));
    };
    while cursor.advance()? {
        if cursor.is_empty_or_remark() {
            continue;
        }
        let cells = read_cells(&cursor, &is_named)?;
        if cells.len() < table.columns().len() && cursor.is_at_unfinished_line() {
            return Err(TextFault::new(text.len(), "the file ends within a row; if it is complete, end its last line"));
        }
        // Files that were joined repeat the header.
        if cells != table.columns() {
            table.add_row(&cells, cursor.offset)?;
        }
    }
    table.finish(key_position, text)
}

/// Adds the header's columns to `table`. The result says for each cell, up to the last with a name, whether it has one.
fn read_header(cursor: &mut CsvCursor<'_>, table: &mut TableBuilder) -> Result<Vec<bool>, TextFault> {
    cursor.advance()?;
    let mut is_named = Vec::new();
    for (index, cell) in cursor.record.iter().enumerate() {
        let name = trim(cell);
        if !name.is_empty() {
            table.add_column(name, cursor.offset).map_err(|fault| cursor.fault_at_cell(index, fault.reason))?;
            is_named.resize(index, false);
            is_named.push(true);
        }
    }
    Ok(is_named)
}

/// Returns the current row's cells in the columns that have names.
fn read_cells<'a>(cursor: &'a CsvCursor<'_>, is_named: &[bool]) -> Result<Vec<&'a str>, TextFault> {
    let mut cells = Vec::with_capacity(is_named.len().min(cursor.record.len()));
    for (index, cell) in cursor.record.iter().enumerate() {
        match is_named.get(index) {
            Some(true) => cells.push(cell_text(cell).map_err(|reason| cursor.fault_at_cell(index, reason))?),
            _ if trim(cell).is_empty() => {}
            // R and pandas write the rows' numbers into a first column without a name.
            Some(false) if index == 0 => {}
            Some(false) => {
                return Err(cursor.fault_at_cell(index, format!("{} is in a column without a name", quoted(cell))));
            }
            None => {
                let reason = format!(
                    "this row has more cells than the header, which has {}; put a value with {:?} in quotes",
                    is_named.len(),
                    char::from(cursor.delimiter),
                );
                return Err(cursor.fault_at_cell(index, reason));
            }
        }
    }
    Ok(cells)
}

/// A CSV reader with its current row, and that row's place in the text.
struct CsvCursor<'a> {
    reader: Reader<&'a [u8]>,
    text: &'a str,
    /// The offset in `text` at which the reader has begun.
    start: usize,
    delimiter: u8,
    record: StringRecord,
    /// The offset of `record` in `text`.
    offset: usize,
}

impl CsvCursor<'_> {
    /// Reads the next row, or returns false at the end of the text.
    fn advance(&mut self) -> Result<bool, TextFault> {
        self.offset = self.end_of_row();
        // The reader skips empty lines.
        while self.text.as_bytes().get(self.offset) == Some(&b'\n') {
            self.offset += 1;
        }
        self.reader.read_record(&mut self.record).map_err(|error| TextFault::new(self.offset, error.to_string()))
    }

    fn end_of_row(&self) -> usize {
        self.start + self.reader.position().byte() as usize
    }

    /// Returns true if the row is the last one, and has no line end.
    fn is_at_unfinished_line(&self) -> bool {
        self.end_of_row() == self.text.len() && !self.text.ends_with('\n')
    }

    /// Returns true if the row has no values, or only a first one that begins with `# `.
    fn is_empty_or_remark(&self) -> bool {
        let first = trim(self.record.get(0).unwrap_or_default());
        (first.is_empty() || first.starts_with("# ")) && self.record.iter().skip(1).all(|cell| trim(cell).is_empty())
    }

    fn fault_at_cell(&self, index: usize, reason: String) -> TextFault {
        TextFault::new(csv_quotes::offset_of_cell(self.text, self.offset, index, self.delimiter), reason)
    }
}
