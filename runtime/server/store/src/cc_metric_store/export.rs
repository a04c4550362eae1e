//! Writes the samples in memory as cc-metric-store's files.
//!
//! cc-metric-store is the ClusterCockpit program that this store replaces. For each host it keeps *checkpoints*,
//! which are files that each cover a span of time, and a log of the latest samples.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ccrt_system::files::{entries, make_folder, remove_file, replace_file, sync_folder};
use ccrt_system::parallel_map;

use super::binary::{WAL_FILE_NAME, WAL_MAGIC, write_checkpoint, write_log_record};
use super::checkpoint::{CheckpointLevel, CheckpointValues};
use super::imported_files::ImportedFiles;
use crate::memory::{ALL_TIME, ChunkedSeries, HostName, HostTree, StoredHost};
use crate::options::{CheckpointFormat, FILE_THREAD_NAME, StoreOptions};

/// The number of checkpoints that one retention is divided into. cc-metric-store skips a last file
/// that began before its retention, so no file may cover a long time.
const FILES_PER_RETENTION: u64 = 4;

/// The number of seconds before a host's newest sample that the exported log covers. The checkpoints
/// have those samples too, because cc-metric-store discards its log at its next checkpoint.
const LOG_SECONDS: i64 = 600;

/// Writes the files of every host into `root`, which must be new or empty. Returns the number of hosts.
pub(crate) fn export(
    tree: &HostTree,
    options: &StoreOptions,
    root: &Path,
    format: CheckpointFormat,
) -> io::Result<usize> {
    if !entries(root)?.is_empty() {
        return Err(io::Error::other(format!("{} isn't empty", root.display())));
    }
    let mut hosts = tree.hosts();
    hosts.retain(|host| !host.is_empty());

    make_folder(root)?;
    let results =
        parallel_map(FILE_THREAD_NAME, options.workers, &hosts, |host| export_host(host, options, root, format));
    for result in results {
        result?;
    }
    Ok(hosts.len())
}

fn export_host(host: &StoredHost, options: &StoreOptions, root: &Path, format: CheckpointFormat) -> io::Result<()> {
    let folder = host.name.file_path(root, "");
    let all_series = host.read().series().to_vec();

    write_checkpoint_files(&folder, &all_series, options, format)?;
    if format == CheckpointFormat::Wal {
        replace_file(&folder.join(WAL_FILE_NAME), |file| file.write_all(&encode_log(&all_series)))?;
    }
    sync_folder(&folder)
}

/// Rewrites a host's JSON checkpoints in the data directory, so that they hold what memory holds.
///
/// The host's other JSON files are deleted, provided that the store has imported or written them.
pub(crate) fn mirror_as_json(
    host: &HostName,
    all_series: &[ChunkedSeries],
    options: &StoreOptions,
    imported_files: &ImportedFiles,
) -> io::Result<()> {
    let folder = host.file_path(&options.directory, "");
    let written = write_checkpoint_files(&folder, all_series, options, CheckpointFormat::Json)?;
    for path in &written {
        imported_files.record(path);
    }

    for (file_name, path) in entries(&folder)? {
        if file_name.ends_with(".json") && !written.contains(&path) && imported_files.contains(&path) {
            remove_file(&path)?;
            imported_files.record(&path);
        }
    }
    Ok(())
}

/// Writes the checkpoints of one host into `folder`, and returns their paths.
fn write_checkpoint_files(
    folder: &Path,
    all_series: &[ChunkedSeries],
    options: &StoreOptions,
    format: CheckpointFormat,
) -> io::Result<Vec<PathBuf>> {
    let seconds_per_file = (options.retention.as_secs() / FILES_PER_RETENTION).clamp(60, 86_400) as i64;

    let mut paths = Vec::new();
    for (from, checkpoint) in split_into_checkpoints(all_series, seconds_per_file) {
        let (extension, bytes) = match format {
            CheckpointFormat::Wal => ("bin", write_checkpoint(&checkpoint)),
            CheckpointFormat::Json => ("json", serde_json::to_vec(&checkpoint)?),
        };
        let path = folder.join(format!("{from}.{extension}"));
        replace_file(&path, |file| file.write_all(&bytes))?;
        paths.push(path);
    }
    Ok(paths)
}

/// Sorts a host's samples into checkpoints that start at multiples of `duration` seconds, keyed by their start.
fn split_into_checkpoints(all_series: &[ChunkedSeries], duration: i64) -> BTreeMap<i64, CheckpointLevel> {
    let mut checkpoints = BTreeMap::new();
    for series in all_series {
        let all_samples = series.samples(&ALL_TIME);
        for samples in all_samples.chunk_by(|a, b| a.time.div_euclid(duration) == b.time.div_euclid(duration)) {
            let from = samples[0].time.div_euclid(duration) * duration;
            let checkpoint = checkpoints.entry(from).or_insert_with(|| CheckpointLevel::new(from, from + duration));

            let level = checkpoint.descend_or_add(&series.key.level_path);
            let values = CheckpointValues::from_samples(series.grid.step, samples);
            level.metrics.insert(series.key.metric.to_string(), values);
        }
    }
    checkpoints
}

/// Returns the content of a log with the host's latest samples.
fn encode_log(all_series: &[ChunkedSeries]) -> Vec<u8> {
    let newest_time = all_series.iter().filter_map(ChunkedSeries::extent).map(|extent| extent.last).max().unwrap_or(0);
    let logged_times = newest_time - LOG_SECONDS..ALL_TIME.end;

    let mut log = WAL_MAGIC.to_vec();
    for series in all_series {
        for sample in series.samples(&logged_times) {
            write_log_record(&mut log, &series.key, sample);
        }
    }
    log
}
