//! Decodes the encodings and line ends in which editors and spreadsheets save text.

use std::borrow::Cow;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::{TableFileError, TextFault};

/// The first bytes of ZIP archives, such as `.xlsx` and `.ods`, and of `.xls` files.
const WORKBOOK_SIGNATURES: [&[u8]; 2] = [b"PK\x03\x04", b"\xd0\xcf\x11\xe0"];

/// Decodes UTF-8, UTF-16 or Windows-1252, and makes every line end `\n`.
pub(crate) fn decode(path: &Path, bytes: &[u8]) -> Result<String, TableFileError> {
    if WORKBOOK_SIGNATURES.iter().any(|signature| bytes.starts_with(signature)) {
        return Err(TextFault::new(0, "this is a workbook; save its sheet as CSV").locate(path, ""));
    }

    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess_encoding(bytes), 0));
    let (decoded, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark_length..]);
    // Files that were joined have a mark at the start of each part, and DOS programs end a file with Ctrl-Z.
    let mut text = Cow::Borrowed(decoded.trim_end_matches('\u{1a}'));
    if !text.is_ascii() && text.contains('\u{feff}') {
        text = text.replace('\u{feff}', "").into();
    }
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n").into();
    }

    if is_damaged {
        let offset = text.find(char::REPLACEMENT_CHARACTER).unwrap_or_default();
        let reason = format!("this isn't valid {}; the file is cut off or mixes encodings", encoding.name());
        return Err(TextFault::new(offset, reason).locate(path, &text));
    }
    // A crash, or a writer on another NFS client, leaves zeros in place of the data.
    if let Some(offset) = memchr::memchr(0, text.as_bytes()) {
        return Err(
            TextFault::new(offset, "here is a zero byte; the file is damaged or isn't text").locate(path, &text)
        );
    }
    Ok(text.into_owned())
}

/// Returns the encoding of a file without a byte-order mark.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        // Windows-1252 would garble the characters that are valid UTF-8, so such a file is damaged UTF-8.
        _ if bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) => UTF_8,
        _ => WINDOWS_1252,
    }
}
