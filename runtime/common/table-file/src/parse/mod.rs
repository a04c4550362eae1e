//! Turns the bytes of a file into a table. Nothing here opens a file or reads a clock.

mod builder;
mod csv_header;
mod csv_quotes;
mod csv_rows;
mod encoding;
mod json;
#[cfg(test)]
mod tests;

use crate::config::{TableFileConfig, TableFormat};
use crate::error::{TableFileError, TextFault};
use crate::rows::TableRows;

pub(crate) use encoding::decode;

/// Returns the format that the options, the file's extension or else the start of `text` indicate.
pub(crate) fn format_of(config: &TableFileConfig, text: &str) -> TableFormat {
    if let Some(format) = config.format {
        return format;
    }
    let extension = config.file.0.extension().unwrap_or_default().to_ascii_lowercase();
    match extension.to_str() {
        Some("json" | "jsonc") => TableFormat::Json,
        Some("csv" | "tsv") => TableFormat::Csv,
        _ if text.trim_start().starts_with(['[', '{']) => TableFormat::Json,
        _ => TableFormat::Csv,
    }
}

/// Parses a text that [`decode`] has returned.
pub(crate) fn parse(config: &TableFileConfig, text: &str) -> Result<TableRows, TableFileError> {
    parse_text(config, text).map_err(|fault| fault.locate(&config.file.0, text))
}

fn parse_text(config: &TableFileConfig, text: &str) -> Result<TableRows, TextFault> {
    if text.trim_start().is_empty() {
        return Err(TextFault::new(0, "the file is empty"));
    }
    let table = match format_of(config, text) {
        TableFormat::Csv => csv_rows::parse(config, text)?,
        TableFormat::Json => json::parse(&config.key, text)?,
    };
    if table.rows.len() < config.min_rows {
        let reason = format!("the table has {} rows, and min_rows is {}", table.rows.len(), config.min_rows);
        return Err(TextFault::new(text.len(), reason));
    }
    Ok(table)
}
