//! Reads the kernel's files and folders, with errors that name the path.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::{FromStr, SplitAsciiWhitespace};

use ccrt_config::ByteSize;

use crate::error::CollectError;

/// The size limit for text files, which is far above the size of any file that collectors read in `/proc`.
const MAX_TEXT_BYTES: usize = 64 << 20;

/// A file or subfolder that [`list_folder`] has found.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FolderEntry {
    pub(crate) name: String,
    pub(crate) path: PathBuf,
}

/// Reads a whole file, and fails if it is larger than `max_bytes`.
pub(crate) fn read_bytes(path: &Path, max_bytes: usize) -> Result<Vec<u8>, CollectError> {
    let file = File::open(path).map_err(|error| CollectError::in_file(path, error))?;
    let mut bytes = Vec::with_capacity(8192);
    file.take(max_bytes as u64 + 1).read_to_end(&mut bytes).map_err(|error| CollectError::in_file(path, error))?;

    if bytes.len() > max_bytes {
        return Err(CollectError::in_file(path, format_args!("it is larger than {}", ByteSize(max_bytes))));
    }
    Ok(bytes)
}

/// Reads a whole file as text. Invalid UTF-8, which the names of devices and mounts may hold, is replaced.
pub(crate) fn read_text(path: &Path) -> Result<String, CollectError> {
    match String::from_utf8(read_bytes(path, MAX_TEXT_BYTES)?) {
        Ok(text) => Ok(text),
        Err(invalid) => Ok(String::from_utf8_lossy(invalid.as_bytes()).into_owned()),
    }
}

/// Reads a file that holds one line, as those in `/sys` do, and trims the line.
pub(crate) fn read_line(path: &Path) -> Result<String, CollectError> {
    Ok(read_text(path)?.trim().to_owned())
}

/// Reads a file that holds one number, as those in `/sys` do.
pub(crate) fn read_number<T: FromStr>(path: &Path) -> Result<T, CollectError> {
    parse_number(&read_text(path)?, path)
}

/// Parses `text` as one number. `path` is the file that the text came from, for the error.
pub(crate) fn parse_number<T: FromStr>(text: &str, path: &Path) -> Result<T, CollectError> {
    let text = text.trim();
    text.parse().map_err(|_| CollectError::in_file(path, format_args!("expected a number, found \"{text:.40}\"")))
}

/// Parses `text` as a number. Returns `None` for any other text, and for NaN and the infinities.
pub(crate) fn parse_finite(text: &str) -> Option<f64> {
    text.parse::<f64>().ok().filter(|number| number.is_finite())
}

/// Returns a folder's entries, sorted by name. A folder that can't be read counts as empty.
pub(crate) fn list_folder(folder: &Path) -> Vec<FolderEntry> {
    let Ok(listing) = folder.read_dir() else {
        return Vec::new();
    };
    let mut entries = Vec::new();
    for entry in listing.flatten() {
        entries.push(FolderEntry { name: entry.file_name().to_string_lossy().into_owned(), path: entry.path() });
    }
    entries.sort();
    entries
}

/// Finds the first line of `text` whose first word is `key`, and returns the line's other words.
pub(crate) fn words_after<'a>(text: &'a str, key: &str) -> Option<SplitAsciiWhitespace<'a>> {
    for line in text.lines() {
        let mut words = line.split_ascii_whitespace();
        if words.next() == Some(key) {
            return Some(words);
        }
    }
    None
}

/// Finds the first line of `text` whose first word is `key`, and returns the count in its second word.
pub(crate) fn count_after(text: &str, key: &str) -> Option<u64> {
    let second_word = words_after(text, key)?.next()?;
    second_word.parse().ok()
}

/// Parses the first `N` words as counts. A word that is missing or isn't a count gives `None`, and spoils no other.
pub(crate) fn parse_counts<'a, const N: usize>(mut words: impl Iterator<Item = &'a str>) -> [Option<u64>; N] {
    std::array::from_fn(|_| words.next()?.parse().ok())
}
