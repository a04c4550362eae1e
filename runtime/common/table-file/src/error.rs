//! The reasons why a file gives no table.

use std::path::{Path, PathBuf};

/// The reason why a file gives no table. Its text starts with the file's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TableFileError {
    /// The file is missing, too large, not a regular file, or can't be read.
    #[error("{}: can't read the table: {reason}", path.display())]
    Unreadable {
        /// The file.
        path: PathBuf,
        /// What went wrong.
        reason: String,
    },
    /// The file's content has a fault.
    #[error("{}:{line}:{column}: {reason}", path.display())]
    Invalid {
        /// The file.
        path: PathBuf,
        /// The fault's line, from 1.
        line: usize,
        /// The fault's character in the line, from 1.
        column: usize,
        /// What is wrong.
        reason: String,
    },
    /// A program has been writing the file for some time, and hasn't finished.
    #[error("{}: the file is still being written; write it under another name, and then rename it", path.display())]
    StillWritten {
        /// The file.
        path: PathBuf,
    },
}

impl TableFileError {
    pub(crate) fn unreadable(path: &Path, reason: impl ToString) -> Self {
        Self::Unreadable { path: path.to_owned(), reason: reason.to_string() }
    }
}

/// A fault at a byte offset of a file's decoded text.
#[derive(Debug)]
pub(crate) struct TextFault {
    pub(crate) offset: usize,
    pub(crate) reason: String,
}

impl TextFault {
    pub(crate) fn new(offset: usize, reason: impl Into<String>) -> Self {
        Self { offset, reason: reason.into() }
    }

    /// Converts the offset to a line and a column of `text`, which is the content of the file `path`.
    pub(crate) fn locate(self, path: &Path, text: &str) -> TableFileError {
        let before = &text[..text.floor_char_boundary(self.offset)];
        let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        TableFileError::Invalid { path: path.to_owned(), line: line_at(text, self.offset), column, reason: self.reason }
    }
}

/// Returns the number, from 1, of the line that has the byte `offset`.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    memchr::memchr_iter(b'\n', &text.as_bytes()[..offset.min(text.len())]).count() + 1
}

/// Returns the start of a file's text in quotes and with escapes, so that it fits into one line of a log.
pub(crate) fn quoted(text: &str) -> String {
    format!("{:?}", format!("{text:.60}"))
}
