//! Finds the header of a CSV text, below any title, and with it the delimiter.

use csv::{ReaderBuilder, StringRecord};

use super::builder::{missing_key_column, trim};
use crate::config::{TableDelimiter, TableFileConfig};
use crate::error::TextFault;

const COMMON_DELIMITERS: [u8; 4] = *b",;\t|";
/// The number of lines with text among which the header is looked for.
const MAX_TITLE_LINES: usize = 100;
/// The number of bytes of a line that are searched for the key column.
const MAX_SEARCHED_BYTES: usize = 64 << 10;

/// A line of a CSV text that may be its header, read with one delimiter.
pub(super) struct CsvHeader {
    pub(super) offset: usize,
    pub(super) delimiter: u8,
    /// The cells that aren't empty.
    names: Vec<String>,
}

/// Returns the first line that has the key column's name as a cell.
///
/// A line with only that name may be a title, so it counts only if no line has the name among others.
pub(super) fn find(config: &TableFileConfig, text: &str) -> Result<CsvHeader, TextFault> {
    let delimiters = match config.delimiter.or_else(|| declared_delimiter(text)) {
        Some(TableDelimiter(delimiter)) => vec![delimiter],
        None => COMMON_DELIMITERS.to_vec(),
    };

    let mut with_only_the_key = None;
    let mut widest: Option<CsvHeader> = None;
    for offset in offsets_of_candidate_lines(text, config.comment.as_deref()) {
        let mut with_key: Option<CsvHeader> = None;
        for &delimiter in &delimiters {
            let header = read_line(text, offset, delimiter);
            let best = if header.names.contains(&config.key) { &mut with_key } else { &mut widest };
            if best.as_ref().is_none_or(|best| header.names.len() > best.names.len()) {
                *best = Some(header);
            }
        }
        match with_key {
            Some(header) if header.names.len() > 1 => return Ok(header),
            Some(header) if with_only_the_key.is_none() => with_only_the_key = Some(header),
            _ => {}
        }
    }

    match (with_only_the_key, widest) {
        (Some(header), _) => Ok(header),
        (None, Some(widest)) => Err(missing_key_column(&config.key, &widest.names, widest.offset)),
        (None, None) => Err(TextFault::new(0, "the file has no header")),
    }
}

/// Returns the delimiter of a first line such as `sep=;`, which Excel reads.
fn declared_delimiter(text: &str) -> Option<TableDelimiter> {
    let line = text.lines().next()?.trim_start_matches('"');
    TableDelimiter::parse(line.strip_prefix("sep=")?.get(..1)?)
}

/// Returns where the first lines begin that are neither empty, comments nor a declaration of the delimiter.
fn offsets_of_candidate_lines(text: &str, comment: Option<&str>) -> Vec<usize> {
    let mut offsets = Vec::new();
    let mut offset = 0;
    for line in text.split_inclusive('\n') {
        let is_comment = comment.is_some_and(|comment| line.trim_start().starts_with(comment));
        let is_declaration = offset == 0 && declared_delimiter(line).is_some();
        if !is_comment && !is_declaration && line.chars().any(|c| !c.is_whitespace() && !",;|\"".contains(c)) {
            offsets.push(offset);
        }
        if offsets.len() == MAX_TITLE_LINES {
            break;
        }
        offset += line.len();
    }
    offsets
}

fn read_line(text: &str, offset: usize, delimiter: u8) -> CsvHeader {
    let searched = &text[offset..text.floor_char_boundary(offset + MAX_SEARCHED_BYTES)];
    let mut reader = ReaderBuilder::new().has_headers(false).delimiter(delimiter).from_reader(searched.as_bytes());
    let mut record = StringRecord::new();
    let mut names = Vec::new();
    if reader.read_record(&mut record).is_ok() {
        for cell in &record {
            // The reader leaves the quotes of a cell that begins with a blank.
            let name = trim(trim(cell).trim_matches('"'));
            if !name.is_empty() {
                names.push(name.to_owned());
            }
        }
    }
    CsvHeader { offset, delimiter, names }
}
