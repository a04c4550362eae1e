//! One file of the log, and the framing of its records.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// The largest payload of one record.
const MAX_PAYLOAD_BYTES: usize = 64 << 20;

const MAGIC: &[u8; 8] = b"CCRTLOG\0";
const VERSION: u32 = 1;
pub(crate) const FIRST_RECORD: u64 = 16;

/// No UTF-8 text holds these bytes.
const MARKER: &[u8; 4] = b"\xffREC";
const HEADER_BYTES: usize = 28;

/// No file has had this many entries. A record that says otherwise would use up the numbers.
const MAX_ENTRIES_PER_FILE: u64 = 1 << 56;

/// The highest number that a file's name or the cursor may have.
pub(crate) const LAST_START: u64 = 1 << 62;

const SEARCH_BYTES: usize = 1 << 16;

/// What was appended in one step.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogRecord {
    /// The numbers of its entries.
    pub entries: Range<u64>,
    /// Its bytes.
    pub payload: Vec<u8>,
}

/// A record's place, from a header that is intact.
pub(crate) struct Header {
    pub(crate) entries: Range<u64>,
    pub(crate) payload: Range<u64>,
    checksum: u32,
}

impl Header {
    fn decode(bytes: &[u8], offset: u64) -> Option<Self> {
        let word = |at: usize| bytes.get(at..)?.first_chunk().copied().map(u32::from_le_bytes);
        if !bytes.starts_with(MARKER) || word(24)? != crc32fast::hash(&bytes[..24]) {
            return None;
        }
        let length = word(4)?;
        let first = u64::from_le_bytes(*bytes[8..].first_chunk()?);
        let start = offset + HEADER_BYTES as u64;
        let entries = first..first.checked_add(word(16)?.into())?;
        let header = Self { entries, payload: start..start + u64::from(length), checksum: word(20)? };
        (length as usize <= MAX_PAYLOAD_BYTES).then_some(header)
    }
}

/// A record as it is written.
pub(crate) fn frame(first: u64, entries: u32, parts: &[&[u8]]) -> io::Result<Vec<u8>> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    if length > MAX_PAYLOAD_BYTES || entries == 0 {
        return Err(io::Error::new(ErrorKind::InvalidInput, "a record needs an entry, and holds at most 64 MiB"));
    }
    let mut checksum = crc32fast::Hasher::new();
    for part in parts.iter() {
        checksum.update(part);
    }
    let mut bytes = Vec::with_capacity(HEADER_BYTES + length);
    bytes.extend(MARKER);
    bytes.extend((length as u32).to_le_bytes());
    bytes.extend(first.to_le_bytes());
    bytes.extend(entries.to_le_bytes());
    bytes.extend(checksum.finalize().to_le_bytes());
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    for part in parts.iter() {
        bytes.extend_from_slice(part);
    }
    Ok(bytes)
}

pub(crate) fn path_of(folder: &Path, first: u64) -> PathBuf {
    folder.join(format!("{first:020}.log"))
}

/// The number of the first entry in the file called `name`, if that is a segment.
pub(crate) fn first_entry_of(name: &str) -> Option<u64> {
    let digits = name.strip_suffix(".log").filter(|digits| digits.len() == 20)?;
    digits.parse().ok().filter(|&first| first <= LAST_START)
}

pub(crate) fn is_deleted(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
}

fn file_header(version: u32) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &version.to_le_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// An open file of the log.
pub(crate) struct Segment(pub(crate) File);

impl Segment {
    pub(crate) fn create(path: &Path) -> io::Result<Self> {
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        file.write_all_at(&file_header(VERSION), 0).inspect_err(|_| drop(std::fs::remove_file(path)))?;
        Ok(Self(file))
    }

    /// Refuses the file of a later version. A damaged start is no reason to give up its records.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let segment = Self(File::open(path)?);
        let start = segment.bytes_at(0, FIRST_RECORD as usize)?;
        match start.get(8..).and_then(|rest| rest.first_chunk()).copied().map(u32::from_le_bytes) {
            Some(version) if version > VERSION && start == file_header(version) => Err(io::Error::other(format!(
                "{} has format {version}, and this release reads up to {VERSION}",
                path.display()
            ))),
            _ => Ok(segment),
        }
    }

    /// The first intact header from `offset` on, in the file for the entries `own`. One that claims no
    /// entry, or another file's, wasn't written here, and counts as damage.
    pub(crate) fn next_header(&self, own: Range<u64>, mut offset: u64) -> io::Result<Option<Header>> {
        let last_end = own.end.min(own.start + MAX_ENTRIES_PER_FILE);
        let is_possible = |Header { entries, .. }: &Header| {
            !entries.is_empty() && own.start <= entries.start && entries.end <= last_end
        };
        let mut wanted = HEADER_BYTES;
        loop {
            let bytes = self.bytes_at(offset, wanted)?;
            let mut candidates = bytes.windows(HEADER_BYTES).zip(offset..);
            let header = candidates.find_map(|(window, at)| Header::decode(window, at).filter(is_possible));
            if header.is_some() || bytes.len() < wanted {
                return Ok(header);
            }
            offset += (wanted - HEADER_BYTES + 1) as u64;
            wanted = SEARCH_BYTES;
        }
    }

    /// The record behind a header, if it is whole.
    pub(crate) fn record(&self, header: &Header) -> io::Result<Option<LogRecord>> {
        let length = (header.payload.end - header.payload.start) as usize;
        let payload = self.bytes_at(header.payload.start, length)?;
        let is_whole = payload.len() == length && crc32fast::hash(&payload) == header.checksum;
        Ok(is_whole.then(|| LogRecord { entries: header.entries.clone(), payload }))
    }

    /// Fewer than `length` at the end of the file.
    fn bytes_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        let mut filled = 0;
        while filled < length {
            match self.0.read_at(&mut bytes[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        bytes.truncate(filled);
        Ok(bytes)
    }
}
