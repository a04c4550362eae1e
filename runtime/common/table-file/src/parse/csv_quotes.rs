//! Checks the quotes of a CSV text, and finds its cells' places.
//!
//! The `csv` crate accepts any text. A quote that is never closed would silently swallow the rows after it.

use std::borrow::Cow;

use crate::error::TextFault;

/// Returns `text` as the `csv` crate should read it from `start` on, with every cell at its former offset.
///
/// That crate takes a quote only as a cell's first byte, so blanks before a quote move behind it. Lines that begin with
/// `comment` become blanks.
pub(super) fn prepare<'a>(
    text: &'a str,
    start: usize,
    delimiter: u8,
    comment: Option<&str>,
) -> Result<Cow<'a, [u8]>, TextFault> {
    let bytes = text.as_bytes();
    let mut prepared = Cow::Borrowed(bytes);
    if comment.is_none() && memchr::memchr(b'"', bytes).is_none() {
        return Ok(prepared);
    }

    let mut cell = start;
    while cell < bytes.len() {
        let content = skip_blanks(bytes, cell, delimiter);
        let starts_line = cell == start || bytes[cell - 1] == b'\n';
        if starts_line && comment.is_some_and(|comment| bytes[content..].starts_with(comment.as_bytes())) {
            let end = memchr::memchr(b'\n', &bytes[cell..]).map_or(bytes.len(), |length| cell + length);
            prepared.to_mut()[cell..end].fill(b' ');
            cell = end + 1;
            continue;
        }
        if content > cell && bytes.get(content) == Some(&b'"') {
            prepared.to_mut().swap(cell, content);
        }
        cell = end_of_cell(bytes, cell, delimiter)? + 1;
    }
    Ok(prepared)
}

/// Returns the offset of the cell with this index, in the row that begins at `row`.
pub(super) fn offset_of_cell(text: &str, row: usize, index: usize, delimiter: u8) -> usize {
    let mut cell = row;
    for _ in 0..index {
        match end_of_cell(text.as_bytes(), cell, delimiter) {
            Ok(end) if end < text.len() => cell = end + 1,
            _ => break,
        }
    }
    cell
}

/// Returns the offset of the delimiter or line end after the cell that begins at `cell`, or the text's length.
fn end_of_cell(bytes: &[u8], cell: usize, delimiter: u8) -> Result<usize, TextFault> {
    let opening = skip_blanks(bytes, cell, delimiter);
    if bytes.get(opening) != Some(&b'"') {
        return Ok(memchr::memchr2(delimiter, b'\n', &bytes[cell..]).map_or(bytes.len(), |length| cell + length));
    }

    let mut position = opening + 1;
    loop {
        let Some(length) = memchr::memchr(b'"', &bytes[position..]) else {
            return Err(TextFault::new(opening, "this quote is never closed; the file may be cut off"));
        };
        position += length + 1;
        if bytes.get(position) != Some(&b'"') {
            break;
        }
        position += 1;
    }

    let end = skip_blanks(bytes, position, delimiter);
    match bytes.get(end) {
        Some(&byte) if byte != delimiter && byte != b'\n' => Err(TextFault::new(
            opening,
            "this quote isn't closed at the end of its cell; write a quote within quotes twice",
        )),
        _ => Ok(end),
    }
}

fn skip_blanks(bytes: &[u8], start: usize, delimiter: u8) -> usize {
    let is_blank = |byte: &&u8| matches!(**byte, b' ' | b'\t') && **byte != delimiter;
    start + bytes[start..].iter().take_while(is_blank).count()
}
