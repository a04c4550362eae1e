//! The format of one record: a header, and then the payload.
//!
//! A record stands for a number of *entries*, such as messages. A *segment* is one file of the log.
//!
//! | Bytes of the header | Content (numbers are little-endian) |
//! |---|---|
//! | 0..4 | [`MARKER`] |
//! | 4..8 | The length of the payload |
//! | 8..16 | The number of the first entry |
//! | 16..20 | The count of entries |
//! | 20..24 | The CRC-32 of the payload |
//! | 24..28 | The CRC-32 of the bytes before |

use std::io::{self, ErrorKind};
use std::ops::Range;

/// The length of the largest payload of one record.
const MAX_PAYLOAD_BYTES: usize = 64 << 20;

/// The start of every header, by which a reader finds the next record after damage. No UTF-8 text holds these bytes.
const MARKER: &[u8; 4] = b"\xffREC";

pub(crate) const HEADER_BYTES: usize = 28;

/// The data that one call of [`WriteAheadLog::append`](crate::WriteAheadLog::append) wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogRecord {
    /// The numbers of the entries that the record stands for.
    pub entries: Range<u64>,
    /// The bytes that were appended, which the log doesn't interpret.
    pub payload: Vec<u8>,
}

/// The decoded header of a record, which tells a reader where the payload is and how to check it. The header's own
/// checksum is right, but the payload may still be damaged or missing.
pub(crate) struct LogRecordHeader {
    /// The numbers of the entries that the record stands for.
    pub(crate) entries: Range<u64>,
    /// The offsets of the payload in the segment's file.
    pub(crate) payload: Range<u64>,
    pub(crate) payload_checksum: u32,
}

impl LogRecordHeader {
    /// Decodes `bytes`, which were read at `offset` in a segment. Returns `None` unless they are an intact header.
    pub(crate) fn decode(bytes: &[u8], offset: u64) -> Option<Self> {
        if !bytes.starts_with(MARKER) || u32_at(bytes, 24)? != crc32fast::hash(&bytes[..24]) {
            return None;
        }
        let payload_length = u32_at(bytes, 4)?;
        let first_entry = u64::from_le_bytes(*bytes[8..].first_chunk()?);
        let entry_count = u32_at(bytes, 16)?;
        let payload_checksum = u32_at(bytes, 20)?;
        if payload_length as usize > MAX_PAYLOAD_BYTES {
            return None;
        }

        let payload_start = offset + HEADER_BYTES as u64;
        Some(Self {
            entries: first_entry..first_entry.checked_add(entry_count.into())?,
            payload: payload_start..payload_start + u64::from(payload_length),
            payload_checksum,
        })
    }
}

/// Returns the header and the payload of a record whose payload is `parts`, joined.
pub(crate) fn encode(first_entry: u64, entry_count: u32, parts: &[&[u8]]) -> io::Result<Vec<u8>> {
    let payload_length: usize = parts.iter().map(|part| part.len()).sum();
    if payload_length > MAX_PAYLOAD_BYTES || entry_count == 0 {
        return Err(io::Error::new(ErrorKind::InvalidInput, "a record needs an entry, and holds at most 64 MiB"));
    }
    let mut payload_checksum = crc32fast::Hasher::new();
    for part in parts {
        payload_checksum.update(part);
    }

    let mut bytes = Vec::with_capacity(HEADER_BYTES + payload_length);
    bytes.extend(MARKER);
    bytes.extend((payload_length as u32).to_le_bytes());
    bytes.extend(first_entry.to_le_bytes());
    bytes.extend(entry_count.to_le_bytes());
    bytes.extend(payload_checksum.finalize().to_le_bytes());
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    for part in parts {
        bytes.extend_from_slice(part);
    }
    Ok(bytes)
}

/// Returns the little-endian number at `offset`, or `None` if `bytes` is too short.
pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    let chunk = bytes.get(offset..)?.first_chunk()?;
    Some(u32::from_le_bytes(*chunk))
}
