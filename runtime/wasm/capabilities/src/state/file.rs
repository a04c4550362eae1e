//! The format of the file that holds the state (a small key-value store) of a guest (a running WebAssembly module).
//!
//! A file is [`MAGIC`] and the format's version, then each key and each value after its length, and then the CRC-32 of
//! all that. Numbers have 32 bits and are little-endian.

use std::collections::BTreeMap;

const MAGIC: &[u8; 8] = b"ccrtstat";
const FORMAT_VERSION: u32 = 1;

/// The values of a guest's state, by key.
pub(super) type GuestStateEntries = BTreeMap<String, Vec<u8>>;

/// The reason why the content of a state file can't be used.
#[derive(Debug, thiserror::Error)]
pub(super) enum GuestStateFileError {
    #[error("it is damaged")]
    Damaged,
    #[error("it has version {0}, from a later release")]
    LaterVersion(u32),
}

/// Returns the content of a file that holds `entries`.
pub(super) fn encode(entries: &GuestStateEntries) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &FORMAT_VERSION.to_le_bytes()].concat();
    for (key, value) in entries {
        for part in [key.as_bytes(), value] {
            bytes.extend((part.len() as u32).to_le_bytes());
            bytes.extend(part);
        }
    }
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// Returns the entries in the content of a file.
pub(super) fn decode(bytes: &[u8]) -> Result<GuestStateEntries, GuestStateFileError> {
    let (body, checksum) = bytes.split_last_chunk().ok_or(GuestStateFileError::Damaged)?;
    let mut rest = body.strip_prefix(MAGIC).ok_or(GuestStateFileError::Damaged)?;
    // The checksum isn't checked for a later version, whose layout is unknown.
    match take_number(&mut rest) {
        Some(FORMAT_VERSION) if crc32fast::hash(body) == u32::from_le_bytes(*checksum) => {}
        Some(version) if version > FORMAT_VERSION => return Err(GuestStateFileError::LaterVersion(version)),
        _ => return Err(GuestStateFileError::Damaged),
    }

    let mut entries = GuestStateEntries::new();
    while !rest.is_empty() {
        let (key, value) = take_entry(&mut rest).ok_or(GuestStateFileError::Damaged)?;
        entries.insert(key, value);
    }
    Ok(entries)
}

// Each of these reads from the start of `rest`, and moves `rest` past what it has read.

fn take_entry(rest: &mut &[u8]) -> Option<(String, Vec<u8>)> {
    let key = String::from_utf8(take_length_and_bytes(rest)?).ok()?;
    let value = take_length_and_bytes(rest)?;
    Some((key, value))
}

fn take_length_and_bytes(rest: &mut &[u8]) -> Option<Vec<u8>> {
    let length = take_number(rest)? as usize;
    Some(rest.split_off(..length)?.to_vec())
}

fn take_number(rest: &mut &[u8]) -> Option<u32> {
    let bytes = rest.split_off(..4)?.try_into().ok()?;
    Some(u32::from_le_bytes(bytes))
}
