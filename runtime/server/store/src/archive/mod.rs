//! The Parquet archive, which takes the samples that are evicted from memory and which queries read too.
//!
//! Each eviction (a removal of old samples from memory) writes a file `CLUSTER/CUTOFF.parquet`, with the samples
//! before the time `CUTOFF` and one row group for each host. A file never changes afterwards. Files that
//! cc-metric-store, the program that this store replaces, has written into the same folders are read as well.

mod catalog;
mod checksums;
mod footer;
mod format;
mod row_group;
mod write;

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use ccrt_system::files::{entries, make_folder, remove_file, replace_file, sync_folder};
use ccrt_system::now_in_seconds;

pub(crate) use self::catalog::UnreadableFiles;
use self::catalog::{ArchiveCatalog, MAX_SECONDS_PAST_CUTOFF};
use self::format::FILE_SUFFIX;
pub(crate) use self::row_group::ArchivedSamples;
use self::write::{HostRowGroup, write_file};
use crate::memory::{ALL_TIME, ChunkedSeries, HostName, StoredSample};

/// A copy of one host's series that have samples to archive. An eviction passes it to [`ParquetArchive::add`], so that
/// the host isn't locked while the file is written.
pub(crate) struct HostToArchive<'a> {
    pub(crate) name: &'a HostName,
    pub(crate) series: Vec<ChunkedSeries>,
}

/// A handle for adding samples to the archive and reading them back. Many threads may read while one adds files.
pub(crate) struct ParquetArchive {
    /// The folder that has a subfolder for each cluster.
    root: PathBuf,
    catalog: ArchiveCatalog,
}

impl ParquetArchive {
    /// Creates the folder `root` if it is missing, and lists its files without opening them.
    pub(crate) fn open(root: &Path) -> io::Result<Self> {
        make_folder(root)?;
        Ok(Self { root: root.into(), catalog: ArchiveCatalog::scan(root)? })
    }

    /// Writes the samples before `cutoff` of some hosts of one cluster into a new file, and syncs it.
    ///
    /// Samples that the archive has already are left out, so that repeating an eviction after a crash
    /// causes no duplicates. Returns the number of rows. If that is zero, no file is written.
    pub(crate) fn add<'a>(
        &self,
        cluster: &str,
        cutoff: i64,
        hosts: impl Iterator<Item = HostToArchive<'a>>,
    ) -> io::Result<u64> {
        let folder = self.root.join(cluster);
        remove_unfinished_files(&folder)?;
        let clock = ccrt_system::now();

        // The row groups are built one by one as they are written, so that they needn't all fit in memory.
        let mut groups = hosts.map(|host| self.build_row_group(host, cutoff));
        let Some(first_group) = groups.find(|group| !group.is_empty()) else {
            sync_folder(&folder)?;
            return Ok(0);
        };

        let sequence = self.catalog.next_sequence(cluster, clock);
        let name_time = unused_name_time(&folder, cutoff);
        let path = file_path(&folder, name_time);
        let groups = std::iter::once(first_group).chain(groups);
        let row_count = replace_file(&path, |file| write_file(file, sequence, groups).map_err(io::Error::other))?;

        self.catalog.insert(cluster, path, name_time);
        sync_folder(&folder)?;
        Ok(row_count)
    }

    /// Makes the rows for a host's samples before `cutoff`, apart from those that the archive has already.
    fn build_row_group<'a>(&self, mut host: HostToArchive<'a>, cutoff: i64) -> HostRowGroup<'a> {
        host.series.sort_unstable_by(|a, b| a.key.cmp(&b.key));

        let mut group = HostRowGroup::new(host.name);
        for metric_series in host.series.chunk_by(|a, b| a.key.metric == b.key.metric) {
            let metric = &metric_series[0].key.metric;
            let first_time = metric_series.iter().filter_map(ChunkedSeries::extent).map(|extent| extent.first).min();
            let step = metric_series.iter().map(|series| series.grid.step).max().unwrap_or(0);
            let times = first_time.unwrap_or(cutoff) - step..cutoff + step;

            let mut archived = self.read(host.name, metric, &times, &mut UnreadableFiles::new());
            group.add_metric(metric_series, |series| {
                let archived = archived.remove(&series.key.level_path).unwrap_or_default();
                samples_to_archive(series, cutoff, &archived)
            });
        }
        group
    }

    /// Returns the samples of one metric of one host within `times`.
    ///
    /// Files that can't be read are skipped, and added to `unreadable`.
    pub(crate) fn read(
        &self,
        host: &HostName,
        metric: &str,
        times: &Range<i64>,
        unreadable: &mut UnreadableFiles,
    ) -> ArchivedSamples {
        let mut found = ArchivedSamples::new();
        self.catalog.read_files(host.cluster(), times, unreadable, |path, footer| {
            footer.read_samples(path, host.host(), metric, times, &mut found)
        });
        found
    }

    /// Returns the hosts of `cluster` that have samples within `times`, judging by the files' footers.
    pub(crate) fn hosts(
        &self,
        cluster: &str,
        times: &Range<i64>,
        unreadable: &mut UnreadableFiles,
    ) -> BTreeSet<String> {
        let mut hosts = BTreeSet::new();
        self.catalog.read_files(cluster, times, unreadable, |_, footer| {
            hosts.extend(footer.hosts(times).map(String::from));
            Ok(())
        });
        hosts
    }
}

/// Returns the samples of `series` before `cutoff`, without those that are among the `archived` ones bit for bit.
fn samples_to_archive(series: &ChunkedSeries, cutoff: i64, archived: &[StoredSample]) -> Vec<StoredSample> {
    let grid = series.grid;

    // Only the last archived sample of each slot (period of the series) counts, since that is the one that a query
    // shows.
    let archived_by_slot: HashMap<i64, StoredSample> =
        archived.iter().map(|&sample| (grid.nearest_slot(sample.time), sample)).collect();

    let mut samples = series.samples(&(ALL_TIME.start..cutoff));
    samples.retain(|sample| match archived_by_slot.get(&grid.nearest_slot(sample.time)) {
        Some(archived) => archived.time != sample.time || archived.value.to_bits() != sample.value.to_bits(),
        None => true,
    });
    samples
}

/// Deletes the temporary files that a crash has left in a cluster's folder.
fn remove_unfinished_files(folder: &Path) -> io::Result<()> {
    for (file_name, path) in entries(folder)? {
        if file_name.ends_with(".parquet.tmp") {
            remove_file(&path)?;
        }
    }
    Ok(())
}

/// Returns the time to name a new file after: `cutoff`, or the next second whose name is free.
///
/// A cutoff that is more than [`MAX_SECONDS_PAST_CUTOFF`] in the future is lowered to that.
fn unused_name_time(folder: &Path, cutoff: i64) -> i64 {
    let mut time = cutoff.min(now_in_seconds() + MAX_SECONDS_PAST_CUTOFF);
    while file_path(folder, time).exists() {
        time += 1;
    }
    time
}

fn file_path(folder: &Path, name_time: i64) -> PathBuf {
    folder.join(format!("{name_time}{FILE_SUFFIX}"))
}
