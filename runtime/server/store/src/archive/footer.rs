//! Reads the footer of an archive file, and uses it to find the row groups that a query needs.
//!
//! The archive's files are Parquet. The files of cc-metric-store, the program that this store replaces, are read too.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::{Range, RangeInclusive};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData};
use parquet::file::statistics::Statistics;

use super::checksums::{RowGroupChecksum, footer_checksum};
use super::format::{FOOTER_CHECKSUM_KEY, FORMAT_VERSION, GROUP_CHECKSUMS_KEY, SEQUENCE_KEY, VERSION_KEY};
use super::row_group::{ArchivedSamples, RowGroupReader, find_column};
use crate::error::unsupported_version;
use crate::memory::{ALL_TIME, TimeExtent};

/// The facts by which a query chooses and orders files. They stay in memory after the footer is dropped from the cache.
#[derive(Clone, Copy)]
pub(super) struct ArchiveFileSummary {
    /// The file's position in the order of writing. It is zero for cc-metric-store's files.
    pub(super) sequence: i64,
    /// The times of the file's first and last samples.
    pub(super) extent: TimeExtent,
}

/// The place and the time span of one row group, by which a query decides whether to read the group.
struct IndexedRowGroup {
    /// The group's position in the file.
    position: usize,
    /// The times of the group's first and last samples.
    extent: TimeExtent,
}

/// The parsed and checked footer of one file, with an index of its row groups.
pub(super) struct ParquetFooter {
    metadata: ParquetMetaData,
    pub(super) summary: ArchiveFileSummary,
    /// The row groups that have only one host, by the name of that host.
    groups_by_host: HashMap<String, Vec<IndexedRowGroup>>,
    /// The row groups that may have several hosts.
    mixed_groups: Vec<IndexedRowGroup>,
    /// The checksum of each row group. The list is empty for cc-metric-store's files.
    checksums: Vec<RowGroupChecksum>,
}

impl ParquetFooter {
    /// Reads the footer of the file at `path`. This fails if the footer is damaged or from a later release.
    pub(super) fn read(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let metadata = catch_parquet_panic(|| ParquetMetaDataReader::new().parse_and_finish(&file))?;

        if let Some(version) = footer_value(&metadata, VERSION_KEY)
            && let Ok(version) = version.parse::<u32>()
            && version > FORMAT_VERSION
        {
            return Err(unsupported_version(version));
        }
        let sequence = read_sequence(&metadata);
        let checksums = read_checksums(&metadata, sequence).ok_or_else(|| io::Error::other("its footer is damaged"))?;

        let mut extent = TimeExtent::EMPTY;
        let mut groups_by_host: HashMap<String, Vec<IndexedRowGroup>> = HashMap::new();
        let mut mixed_groups = Vec::new();
        for (position, group) in metadata.row_groups().iter().enumerate() {
            let indexed = IndexedRowGroup { position, extent: time_extent(group) };
            extent = extent.union(indexed.extent);
            match only_host(group) {
                Some(host) => groups_by_host.entry(host.to_owned()).or_default().push(indexed),
                None => mixed_groups.push(indexed),
            }
        }

        let summary = ArchiveFileSummary { sequence, extent };
        Ok(Self { metadata, summary, groups_by_host, mixed_groups, checksums })
    }

    /// Returns the hosts that have a row group of their own which overlaps `times`.
    pub(super) fn hosts(&self, times: &Range<i64>) -> impl Iterator<Item = &str> {
        self.groups_by_host
            .iter()
            .filter(|(_, groups)| groups.iter().any(|group| group.extent.overlaps(times)))
            .map(|(host, _)| host.as_str())
    }

    /// Adds the samples of one metric of one host within `times` to `found`. `path` is this footer's file.
    pub(super) fn read_samples(
        &self,
        path: &Path,
        host: &str,
        metric: &str,
        times: &Range<i64>,
        found: &mut ArchivedSamples,
    ) -> io::Result<()> {
        // The rows of a mixed group must be filtered by host, while the host's own groups need no filter.
        let own_groups = self.groups_by_host.get(host).map(Vec::as_slice).unwrap_or_default();
        for (groups, host_filter) in [(self.mixed_groups.as_slice(), Some(host)), (own_groups, None)] {
            for group in groups {
                let metadata = self.metadata.row_group(group.position);
                if group.extent.overlaps(times)
                    && may_contain(metadata, "hostname", host)
                    && may_contain(metadata, "metric", metric)
                {
                    let reader = self.open_row_group(path, group.position)?;
                    catch_parquet_panic(|| reader.read_samples(host_filter, metric, times, found))?;
                }
            }
        }
        Ok(())
    }

    /// Opens the file to read the row group at `position`, and verifies the group's checksum if there is one.
    fn open_row_group(&self, path: &Path, position: usize) -> io::Result<RowGroupReader<'_>> {
        let file = File::open(path)?;
        if let Some(checksum) = self.checksums.get(position) {
            checksum.verify(&file)?;
        }
        Ok(RowGroupReader {
            file: Arc::new(file),
            metadata: self.metadata.row_group(position),
            is_sorted: self.summary.sequence > 0,
        })
    }
}

/// Calls the Parquet library, which may panic on a damaged file. Such a panic must cost no more than that file.
fn catch_parquet_panic<T>(read: impl FnOnce() -> parquet::errors::Result<T>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(read)) {
        Ok(result) => result.map_err(io::Error::other),
        Err(_) => Err(io::Error::other("it is damaged")),
    }
}

/// Returns the value of `key` in the footer's key-value metadata.
fn footer_value<'a>(metadata: &'a ParquetMetaData, key: &str) -> Option<&'a str> {
    let entries = metadata.file_metadata().key_value_metadata()?;
    entries.iter().find(|entry| entry.key == key)?.value.as_deref()
}

/// Returns the file's sequence number, or zero if it has none that a later file could exceed.
fn read_sequence(metadata: &ParquetMetaData) -> i64 {
    if let Some(text) = footer_value(metadata, SEQUENCE_KEY)
        && let Ok(sequence) = text.parse::<i64>()
        && sequence < i64::MAX
    {
        return sequence;
    }
    0
}

/// Verifies the footer's own checksum, and returns the row groups' checksums. Returns `None` if the footer is damaged.
fn read_checksums(metadata: &ParquetMetaData, sequence: i64) -> Option<Vec<RowGroupChecksum>> {
    match (footer_value(metadata, GROUP_CHECKSUMS_KEY), footer_value(metadata, FOOTER_CHECKSUM_KEY)) {
        (None, None) => Some(Vec::new()),
        (Some(list), Some(checksum)) if checksum == footer_checksum(sequence, list, metadata.row_groups()) => {
            RowGroupChecksum::parse_list(list)
        }
        _ => None,
    }
}

/// Returns the times of a row group according to its statistics. A group without statistics may have any time.
fn time_extent(group: &RowGroupMetaData) -> TimeExtent {
    if let Some(column) = find_column(group, "timestamp")
        && let Some(Statistics::Int64(times)) = column.statistics()
        && let (Some(&first), Some(&last)) = (times.min_opt(), times.max_opt())
    {
        return TimeExtent { first, last };
    }
    TimeExtent { first: ALL_TIME.start, last: ALL_TIME.end }
}

/// Returns the host of a row group, if the statistics show that the group has only one.
fn only_host(group: &RowGroupMetaData) -> Option<&str> {
    let (min, max) = text_bounds(group, "hostname")?.into_inner();
    if min != max {
        return None;
    }
    str::from_utf8(min).ok()
}

/// Returns false if the statistics rule out that `column` has `text` in any row of the group.
fn may_contain(group: &RowGroupMetaData, column: &str, text: &str) -> bool {
    text_bounds(group, column).is_none_or(|bounds| bounds.contains(&text.as_bytes()))
}

/// Returns the minimum and maximum of a column of text, or `None` if the file doesn't give them.
fn text_bounds<'a>(group: &'a RowGroupMetaData, column: &str) -> Option<RangeInclusive<&'a [u8]>> {
    let statistics = find_column(group, column)?.statistics()?;
    Some(statistics.min_bytes_opt()?..=statistics.max_bytes_opt()?)
}
