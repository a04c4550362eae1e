//! Judges whether a file that parses may yet be cut off, by comparing it with the last good one.
//!
//! JSON that is cut off doesn't parse. CSV has no mark at its end, so only signs can tell.

use crate::config::{TableFileConfig, TableFormat};
use crate::error::{TableFileError, TextFault};
use crate::parse::{format_of, parse};
use crate::rows::TableRows;

/// The text of the last good table.
#[derive(Debug, Default)]
pub(crate) struct AcceptedText {
    pub(crate) text: String,
    pub(crate) row_count: usize,
}

impl AcceptedText {
    /// Returns why a new text and its `table` may be cut off, or `None` if nothing suggests that.
    ///
    /// It is an error if the text stops within a line, and has lost something that the last good one had.
    pub(crate) fn doubt_about(
        &self,
        config: &TableFileConfig,
        text: &str,
        table: &TableRows,
    ) -> Result<Option<String>, TableFileError> {
        if format_of(config, text) == TableFormat::Json {
            return Ok(None);
        }
        let has_fewer_rows = table.rows.len() < self.row_count;
        let last_line = text.rsplit('\n').next().unwrap_or_default();
        let has_shorter_line = !last_line.trim().is_empty() && self.has_only_longer_form_of(last_line);
        let has_lost_line_end = !last_line.trim().is_empty() && self.text.ends_with('\n');

        if has_lost_line_end && (has_fewer_rows || has_shorter_line) {
            let reason = "the file seems to be cut off here; if it is complete, end its last line";
            return Err(TextFault::new(text.len(), reason).locate(&config.file.0, text));
        }
        if has_fewer_rows {
            return Ok(Some(format!("the table has shrunk from {} to {} rows", self.row_count, table.rows.len())));
        }
        if has_lost_line_end || has_shorter_line {
            return Ok(Some("the last line has no line end, and may be cut off".to_owned()));
        }
        Ok(None)
    }

    /// Returns true if a line begins with `start`, and none is equal to it.
    fn has_only_longer_form_of(&self, start: &str) -> bool {
        self.text.lines().any(|line| line.starts_with(start)) && self.text.lines().all(|line| line != start)
    }

    /// Returns true if `table` has every key of the last good table.
    pub(crate) fn has_no_key_beyond(&self, config: &TableFileConfig, table: &TableRows) -> bool {
        parse(config, &self.text).is_ok_and(|accepted| accepted.rows.keys().all(|key| table.rows.contains_key(key)))
    }
}
