//! Reading files and folders, with failures that name them.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::CollectError;

/// More than any file in `/proc` that we read.
const MAX_FILE_BYTES: usize = 64 << 20;

pub(crate) fn read_bytes(path: &Path, limit: usize) -> Result<Vec<u8>, CollectError> {
    let mut bytes = Vec::with_capacity(8192);
    match File::open(path).and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes)) {
        Ok(length) if length <= limit => Ok(bytes),
        Ok(_) => Err(CollectError::in_file(path, format_args!("it is larger than {}", ccrt_config::ByteSize(limit)))),
        Err(error) => Err(CollectError::in_file(path, error)),
    }
}

/// A file's text. Names of devices and mounts needn't be UTF-8.
pub(crate) fn read_text(path: &Path) -> Result<String, CollectError> {
    let bytes = read_bytes(path, MAX_FILE_BYTES)?;
    Ok(String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()))
}

/// The one line of a file in `/sys`.
pub(crate) fn read_line(path: &Path) -> Result<String, CollectError> {
    Ok(read_text(path)?.trim().to_owned())
}

/// The one number of a file in `/sys`.
pub(crate) fn read_number<T: FromStr>(path: &Path) -> Result<T, CollectError> {
    parse_number(&read_text(path)?, path)
}

/// The number in `text`, which comes from `path`.
pub(crate) fn parse_number<T: FromStr>(text: &str, path: &Path) -> Result<T, CollectError> {
    let text = text.trim();
    text.parse().map_err(|_| CollectError::in_file(path, format_args!("expected a number, found \"{text:.40}\"")))
}

/// A folder's entries, sorted by name. One that can't be read has none.
pub(crate) fn entries(folder: &Path) -> Vec<(String, PathBuf)> {
    let named = |entry: std::fs::DirEntry| (entry.file_name().to_string_lossy().into_owned(), entry.path());
    let mut entries: Vec<_> = folder.read_dir().into_iter().flatten().flatten().map(named).collect();
    entries.sort();
    entries
}

/// The words that follow `key`, on the first line that starts with that word.
pub(crate) fn words_after<'a>(text: &'a str, key: &str) -> Option<impl Iterator<Item = &'a str> + use<'a>> {
    text.lines().map(str::split_ascii_whitespace).find_map(|mut words| (words.next()? == key).then_some(words))
}

/// The count that follows `key`, on the first line that starts with that word.
pub(crate) fn count_after(text: &str, key: &str) -> Option<u64> {
    words_after(text, key)?.next()?.parse().ok()
}
