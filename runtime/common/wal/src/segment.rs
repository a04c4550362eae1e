//! One file of the log. A segment is named after its first entry, and holds a file header and then records.
//!
//! A *record* is one appended payload. It stands for a number of *entries*, such as messages, which the log
//! numbers.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::record::{HEADER_BYTES, LogRecord, LogRecordHeader, u32_at};

const MAGIC: &[u8; 8] = b"CCRTLOG\0";
const FORMAT_VERSION: u32 = 1;

/// The length of the file header: the magic bytes, the format's version, and the CRC-32 of both.
pub(crate) const FIRST_RECORD_OFFSET: u64 = 16;

/// No real segment has this many entries. Believing a record that claims more would use up the entry numbers.
const MAX_ENTRIES_PER_SEGMENT: u64 = 1 << 56;

/// The highest entry number that a segment's name or the cursor may have.
pub(crate) const MAX_FIRST_ENTRY: u64 = 1 << 62;

/// The number of bytes that are read at once in the search for the next record after damage.
const SEARCH_BYTES: usize = 1 << 16;

/// Returns the path of the segment that starts with the entry `first_entry`.
pub(crate) fn path(folder: &Path, first_entry: u64) -> PathBuf {
    folder.join(format!("{first_entry:020}.log"))
}

/// Returns the number of the first entry in the file called `name`, or `None` if that isn't a segment's name.
pub(crate) fn parse_file_name(name: &str) -> Option<u64> {
    let digits = name.strip_suffix(".log")?;
    let first_entry = digits.parse().ok()?;
    if digits.len() == 20 && first_entry <= MAX_FIRST_ENTRY { Some(first_entry) } else { None }
}

/// Returns `true` if the open `file` has no name any more.
pub(crate) fn is_deleted(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
}

fn file_header(version: u32) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &version.to_le_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// One file of the log that is open, either for appending or for reading.
pub(crate) struct LogSegment {
    /// The file is shared with a sync in progress.
    pub(crate) file: Arc<File>,
}

impl LogSegment {
    /// Creates a segment without records, and opens it for appending.
    pub(crate) fn create(path: &Path) -> io::Result<Self> {
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        if let Err(error) = file.write_all_at(&file_header(FORMAT_VERSION), 0) {
            let _ = fs::remove_file(path);
            return Err(error);
        }
        Ok(Self { file: file.into() })
    }

    /// Opens a segment for reading, and refuses one that has a later format.
    ///
    /// A damaged file header is accepted, because the records after it may be intact.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let segment = Self { file: File::open(path)?.into() };
        let header = segment.read_bytes(0, FIRST_RECORD_OFFSET as usize)?;
        if let Some(version) = u32_at(&header, MAGIC.len())
            && version > FORMAT_VERSION
            && header == file_header(version)
        {
            let path = path.display();
            let message = format!("{path} has format {version}, and this release reads up to {FORMAT_VERSION}");
            return Err(io::Error::other(message));
        }
        Ok(segment)
    }

    /// Returns the first intact record header at or after `offset`, or `None` if the file has no more.
    ///
    /// `own_entries` are the entries that this segment is for. A header that claims no entry, or the entries of
    /// another segment, wasn't written here and counts as damage.
    pub(crate) fn next_header(&self, own_entries: Range<u64>, mut offset: u64) -> io::Result<Option<LogRecordHeader>> {
        let max_end = own_entries.end.min(own_entries.start + MAX_ENTRIES_PER_SEGMENT);

        // Without damage the header is right at `offset`, so the first read is no longer than a header.
        let mut read_length = HEADER_BYTES;
        loop {
            let bytes = self.read_bytes(offset, read_length)?;
            for (window, window_offset) in bytes.windows(HEADER_BYTES).zip(offset..) {
                if let Some(header) = LogRecordHeader::decode(window, window_offset)
                    && !header.entries.is_empty()
                    && own_entries.start <= header.entries.start
                    && header.entries.end <= max_end
                {
                    return Ok(Some(header));
                }
            }
            if bytes.len() < read_length {
                return Ok(None);
            }

            // The reads overlap, so that a header can't fall between two of them.
            offset += (read_length - HEADER_BYTES + 1) as u64;
            read_length = SEARCH_BYTES;
        }
    }

    /// Returns the record that `header` starts, or `None` if its payload is cut short or damaged.
    pub(crate) fn read_record(&self, header: &LogRecordHeader) -> io::Result<Option<LogRecord>> {
        let length = (header.payload.end - header.payload.start) as usize;
        let payload = self.read_bytes(header.payload.start, length)?;
        if payload.len() != length || crc32fast::hash(&payload) != header.payload_checksum {
            return Ok(None);
        }
        Ok(Some(LogRecord { entries: header.entries.clone(), payload }))
    }

    /// Returns the `length` bytes at `offset`, or fewer if the file ends before them.
    fn read_bytes(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        let mut filled = 0;
        while filled < length {
            match self.file.read_at(&mut bytes[filled..], offset + filled as u64) {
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
