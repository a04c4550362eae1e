//! Checksums for our files of the archive, whose Parquet writer has none of its own.
//!
//! One key of the footer has the end and the CRC-32 of each row group. Another has the CRC-32 of
//! that and of all else in the footer that decides what a query finds.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parquet::file::metadata::RowGroupMetaData;

pub(super) const GROUPS_KEY: &str = "ccrt.checksums";
pub(super) const FOOTER_KEY: &str = "ccrt.footer";

/// The columns whose statistics choose row groups.
const SEARCHED: [&str; 3] = ["hostname", "metric", "timestamp"];

/// Sums what passes through it.
pub(super) struct Summing<W>(pub(super) W, pub(super) crc32fast::Hasher);

impl<W: Write> Write for Summing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&count| self.1.update(&bytes[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// The value of [`FOOTER_KEY`].
pub(super) fn of_footer(sequence: i64, listed: &str, groups: &[RowGroupMetaData]) -> String {
    let mut sum = crc32fast::Hasher::new();
    sum.update(&sequence.to_le_bytes());
    sum.update(listed.as_bytes());
    for group in groups {
        sum.update(&group.num_rows().to_le_bytes());
        for column in group.columns() {
            let name = column.column_descr().name();
            let places =
                [column.dictionary_page_offset().unwrap_or(0), column.data_page_offset(), column.compressed_size()];
            let statistics = column.statistics().filter(|_| SEARCHED.contains(&name));
            let bounds = statistics.into_iter().flat_map(|known| [known.min_bytes_opt(), known.max_bytes_opt()]);
            sum.update(name.as_bytes());
            for place in places.iter() {
                sum.update(&place.to_le_bytes());
            }
            for bound in bounds.flatten() {
                sum.update(bound);
            }
        }
    }
    format!("{:08x}", sum.finalize())
}

/// The bytes of one row group, which are checked when it is first read.
pub(super) struct Span {
    bytes: Range<u64>,
    checksum: u32,
    is_checked: AtomicBool,
}

impl Span {
    /// From the value of [`GROUPS_KEY`].
    pub(super) fn parse_all(listed: &str) -> Option<Vec<Self>> {
        let mut start = 0;
        let parse = |entry: &str| {
            let (end, checksum) = entry.split_once(':')?;
            let end = end.parse().ok()?;
            let checksum = u32::from_str_radix(checksum, 16).ok()?;
            Some(Self { bytes: std::mem::replace(&mut start, end)..end, checksum, is_checked: false.into() })
        };
        listed.split(',').map(parse).collect()
    }

    pub(super) fn check(&self, mut file: &File) -> io::Result<()> {
        if !self.is_checked.load(Relaxed) {
            let mut summing = Summing(io::sink(), crc32fast::Hasher::new());
            file.seek(SeekFrom::Start(self.bytes.start))?;
            io::copy(&mut file.take(self.bytes.end.saturating_sub(self.bytes.start)), &mut summing)?;
            if summing.1.finalize() != self.checksum {
                return Err(io::Error::other("a row group is damaged"));
            }
            self.is_checked.store(true, Relaxed);
        }
        Ok(())
    }
}
