//! Checksums for the archive's files, because the Parquet library writes none of its own.
//!
//! One key of the footer lists the end and the CRC-32 of each row group, as `END:CRC,END:CRC`. Another
//! key has the CRC-32 of that list, and of all else in the footer that decides what a query finds.
//! cc-metric-store's files have neither key, and are read unchecked.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};

/// The columns by whose statistics a query chooses row groups.
const SEARCHED_COLUMNS: [&str; 3] = ["hostname", "metric", "timestamp"];

/// A writer that computes the CRC-32 of the bytes that pass through it, to give each row group its checksum.
pub(super) struct ChecksumWriter<W> {
    inner: W,
    hasher: crc32fast::Hasher,
}

impl<W> ChecksumWriter<W> {
    pub(super) fn new(inner: W) -> Self {
        Self { inner, hasher: crc32fast::Hasher::new() }
    }

    /// Returns the checksum of the bytes that were written since the previous call, or since the start.
    pub(super) fn take_checksum(&mut self) -> u32 {
        std::mem::take(&mut self.hasher).finalize()
    }
}

impl<W: Write> Write for ChecksumWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.hasher.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

/// Returns the checksum of a footer in hexadecimal. `group_checksums` is the footer's list of checksums.
pub(super) fn footer_checksum(sequence: i64, group_checksums: &str, groups: &[RowGroupMetaData]) -> String {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&sequence.to_le_bytes());
    hasher.update(group_checksums.as_bytes());
    for group in groups {
        hasher.update(&group.num_rows().to_le_bytes());
        for column in group.columns() {
            hash_column(&mut hasher, column);
        }
    }
    format!("{:08x}", hasher.finalize())
}

/// Hashes a column's name and its position in the file, and its minimum and maximum if queries use them.
fn hash_column(hasher: &mut crc32fast::Hasher, column: &ColumnChunkMetaData) {
    let name = column.column_descr().name();
    hasher.update(name.as_bytes());
    hasher.update(&column.dictionary_page_offset().unwrap_or(0).to_le_bytes());
    hasher.update(&column.data_page_offset().to_le_bytes());
    hasher.update(&column.compressed_size().to_le_bytes());

    if SEARCHED_COLUMNS.contains(&name)
        && let Some(statistics) = column.statistics()
    {
        if let Some(min) = statistics.min_bytes_opt() {
            hasher.update(min);
        }
        if let Some(max) = statistics.max_bytes_opt() {
            hasher.update(max);
        }
    }
}

/// The checksum of one row group, which is verified when the group is first read.
pub(super) struct RowGroupChecksum {
    /// The bytes of the file that the checksum covers. They begin where the previous group ends.
    byte_range: Range<u64>,
    checksum: u32,
    is_verified: AtomicBool,
}

impl RowGroupChecksum {
    /// Returns the entry of the footer's list for a row group that ends at the offset `end`.
    pub(super) fn format_entry(end: usize, checksum: u32) -> String {
        format!("{end}:{checksum:08x}")
    }

    /// Parses the footer's list, which has an entry for each row group. Returns `None` if the list is malformed.
    pub(super) fn parse_list(list: &str) -> Option<Vec<Self>> {
        let mut checksums = Vec::new();
        let mut start = 0;
        for entry in list.split(',') {
            let (end, checksum) = entry.split_once(':')?;
            let end = end.parse().ok()?;
            let checksum = u32::from_str_radix(checksum, 16).ok()?;
            checksums.push(Self { byte_range: start..end, checksum, is_verified: AtomicBool::new(false) });
            start = end;
        }
        Some(checksums)
    }

    /// Reads the row group's bytes from `file` and compares their checksum, unless that has succeeded before.
    pub(super) fn verify(&self, mut file: &File) -> io::Result<()> {
        if self.is_verified.load(Relaxed) {
            return Ok(());
        }
        let length = self.byte_range.end.saturating_sub(self.byte_range.start);
        let mut writer = ChecksumWriter::new(io::sink());
        file.seek(SeekFrom::Start(self.byte_range.start))?;
        io::copy(&mut file.take(length), &mut writer)?;

        if writer.take_checksum() != self.checksum {
            return Err(io::Error::other("a row group is damaged"));
        }
        self.is_verified.store(true, Relaxed);
        Ok(())
    }
}
