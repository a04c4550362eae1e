//! Reads and decodes the text of one configuration file.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{ConfigError, ConfigWarnings};

const MAX_FILE_BYTES: u64 = 16 << 20;

/// The path and text of a configuration file. Its nodes keep it, so that their errors can show the line.
#[derive(Debug)]
pub(crate) struct SourceFile {
    pub(crate) path: PathBuf,
    pub(crate) text: String,
    /// The list to which the nodes of this file add their warnings.
    pub(crate) warnings: ConfigWarnings,
}

impl SourceFile {
    /// Makes an error that points to byte `offset` of the text.
    pub(crate) fn error_at(&self, offset: usize, key_path: &str, message: impl std::fmt::Display) -> ConfigError {
        ConfigError::at(&self.path.to_string_lossy(), &self.text, offset, key_path, message)
    }
}

/// Reads a file that a person has written, in UTF-8 or UTF-16 and with any line ends.
///
/// An error shows none of the text, since the file may hold a private key.
pub fn read_text(path: &Path, file: impl Read) -> Result<String, ConfigError> {
    let bytes = read_all(file).map_err(|error| ConfigError::new(format!("can't read {}: {error}", path.display())))?;
    decode(path, &bytes).map_err(|error| ConfigError::new(error.to_string().lines().next().unwrap_or_default()))
}

/// Reads a whole file of at most 16 MiB.
pub(crate) fn read_bytes(path: &Path) -> std::io::Result<Vec<u8>> {
    read_all(File::open(path)?)
}

fn read_all(file: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(std::io::Error::other("it is larger than 16 MiB"));
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end `\n`.
pub(crate) fn decode(path: &Path, bytes: &[u8]) -> Result<String, ConfigError> {
    // Without a mark, a zero in one of the first two bytes reveals UTF-16.
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark_length..]);
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n");
    if is_damaged {
        let offset = text.find(char::REPLACEMENT_CHARACTER).unwrap_or_default();
        let message = format!("this isn't valid {}; save the file as UTF-8", encoding.name());
        return Err(ConfigError::at(&path.to_string_lossy(), &text, offset, "", message));
    }
    Ok(text)
}

/// Converts a byte offset in a decoded string to the offset in its JSON literal, which starts with the quote.
pub(crate) fn offset_in_literal(literal: &str, offset: usize) -> usize {
    // `raw` is the offset in the literal, and starts after the opening quote.
    let mut raw = 1;
    let mut decoded = 0;
    while decoded < offset && raw + 1 < literal.len() {
        let code = || u32::from_str_radix(literal.get(raw + 2..raw + 6)?, 16).ok();
        let (raw_length, decoded_length) = match literal.as_bytes()[raw..] {
            // `\uXXXX` takes six bytes. A surrogate is half of a four-byte character.
            [b'\\', b'u', ..] => (6, code().and_then(char::from_u32).map_or(2, char::len_utf8)),
            [b'\\', ..] => (2, 1),
            _ => (1, 1),
        };
        raw += raw_length;
        decoded += decoded_length;
    }
    raw
}
