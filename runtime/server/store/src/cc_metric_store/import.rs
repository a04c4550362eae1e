//! Reads cc-metric-store's files in the data directory when the store starts.
//!
//! The imported samples only fill gaps, because the store's own files have more exact values.
//!
//! cc-metric-store is the ClusterCockpit program that this store replaces. For each host it keeps *checkpoints*,
//! which are files that each cover a span of time, and a log of the latest samples. A series has at most one value
//! in each *slot*, which is one of its evenly spaced times.

use std::io;
use std::path::{Path, PathBuf};

use ccrt_system::files::entries;
use ccrt_system::parallel_map_with_scratch;

use super::binary::{CcStoreLogRecord, WAL_FILE_NAME, WAL_MAGIC, read_checkpoint, read_log_record};
use super::checkpoint::CheckpointLevel;
use super::imported_files::ImportedFiles;
use crate::encoding::ByteReader;
use crate::memory::{ALL_TIME, HostName, HostSeries, HostTree, NO_POSITION_HINT, NameInterner, StoredHost};
use crate::options::{FILE_THREAD_NAME, StoreOptions};

/// The files of one host that haven't been imported yet, in the order in which to read them.
struct NewHostFiles {
    host: HostName,
    paths: Vec<PathBuf>,
}

/// Loads the files that no earlier start has imported into `tree`, and returns the updated list of imported files.
///
/// A file that can't be read is logged and skipped.
pub(crate) fn import(tree: &HostTree, options: &StoreOptions) -> io::Result<ImportedFiles> {
    let imported_files = ImportedFiles::load(options)?;
    let hosts = find_hosts_with_new_files(&options.directory, &imported_files)?;

    parallel_map_with_scratch(FILE_THREAD_NAME, options.workers, &hosts, |names, files| {
        let mut host_import = HostImport::new(&files.host, names, options);
        for path in &files.paths {
            match std::fs::read(path).and_then(|bytes| host_import.add_file(path, &bytes)) {
                Ok(()) => imported_files.record(path),
                Err(error) => tracing::error!("{}: {error}; the other files are read", path.display()),
            }
        }
        host_import.fill_gaps_of(&tree.find_or_add(&files.host));
    });

    if !hosts.is_empty() {
        tracing::info!("read cc-metric-store's files for {} hosts", hosts.len());
    }
    Ok(imported_files)
}

/// Searches the folders `CLUSTER/HOST/`. Hidden folders, such as that of the store's own files, are no clusters.
fn find_hosts_with_new_files(directory: &Path, imported_files: &ImportedFiles) -> io::Result<Vec<NewHostFiles>> {
    let mut hosts = Vec::new();
    for (cluster, cluster_folder) in entries(directory)? {
        let host_folders = list_or_warn(&cluster_folder);
        if cluster.starts_with('.') {
            continue;
        }
        for (host, host_folder) in host_folders {
            let paths = find_new_files(&host_folder, imported_files);
            if paths.is_empty() {
                continue;
            }
            match HostName::new(&cluster, &host) {
                Ok(host) => hosts.push(NewHostFiles { host, paths }),
                Err(reason) => tracing::error!("{}: {reason}, so this isn't read", host_folder.display()),
            }
        }
    }
    Ok(hosts)
}

/// Returns the names and paths in a folder. One that can't be listed, such as `lost+found`, must not prevent a start.
fn list_or_warn(folder: &Path) -> Vec<(String, PathBuf)> {
    match entries(folder) {
        Ok(entries) => entries,
        Err(error) => {
            tracing::warn!("{error}");
            Vec::new()
        }
    }
}

/// Returns the log and the checkpoints in a host's folder that haven't been imported, in the order to read them.
fn find_new_files(host_folder: &Path, imported_files: &ImportedFiles) -> Vec<PathBuf> {
    let mut ranked_paths = Vec::new();
    for (file_name, path) in list_or_warn(host_folder) {
        if let Some(rank) = reading_rank(&file_name)
            && !imported_files.contains(&path)
        {
            ranked_paths.push((rank, path));
        }
    }
    ranked_paths.sort();
    ranked_paths.into_iter().map(|(_, path)| path).collect()
}

/// Returns the key by which a host's files are sorted, or `None` for a file that isn't cc-metric-store's.
///
/// The log comes first, because it has the latest values and their true times, which define the times of the slots.
/// The checkpoints follow in the order of time.
fn reading_rank(file_name: &str) -> Option<i64> {
    if file_name == WAL_FILE_NAME {
        return Some(i64::MIN);
    }
    match file_name.split_once('.') {
        Some((from, "bin" | "json")) => from.parse().ok(),
        _ => None,
    }
}

/// The import of one host, which collects the samples of the host's files before it adds them to memory.
pub(crate) struct HostImport<'a> {
    /// The samples of the files that have been added so far.
    collected: HostSeries,
    names: &'a mut NameInterner,
    options: &'a StoreOptions,
}

impl<'a> HostImport<'a> {
    pub(crate) fn new(host: &HostName, names: &'a mut NameInterner, options: &'a StoreOptions) -> Self {
        Self { collected: HostSeries::new(host), names, options }
    }

    /// Collects the samples in the content of a file. The extension of `path` tells the format.
    pub(crate) fn add_file(&mut self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("json") => self.add_checkpoint(&serde_json::from_slice(bytes)?),
            Some("bin") => self.add_checkpoint(&read_checkpoint(bytes).ok_or_else(damaged_file)?),
            _ => self.add_log(path, bytes),
        }
    }

    /// Collects the samples of a checkpoint whose slots no earlier file has filled.
    fn add_checkpoint(&mut self, checkpoint: &CheckpointLevel) -> io::Result<()> {
        for series in checkpoint.all_series().ok_or_else(damaged_file)? {
            let key = self.names.intern_key(series.metric, series.path);
            let step = self.options.frequency(series.metric).unwrap_or(series.frequency);
            self.collected.fill_gaps(&key, step, series.samples);
        }
        Ok(())
    }

    /// Collects the samples of a log, up to the first record that is torn or damaged.
    ///
    /// The log gives no frequencies, so the samples of metrics that aren't configured are skipped.
    fn add_log(&mut self, file: &Path, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let mut log = ByteReader::new(bytes.strip_prefix(&WAL_MAGIC).ok_or_else(damaged_file)?);
        while !log.is_at_end() {
            let Some(CcStoreLogRecord { metric, path, sample }) = read_log_record(&mut log) else {
                tracing::warn!("{}: the log is torn; it is read up to there", file.display());
                break;
            };
            if let Some(step) = self.options.frequency(metric)
                && sample.value.is_finite()
            {
                let key = self.names.intern_key(metric, path);
                let mut position_hint = NO_POSITION_HINT;
                self.collected.put(&mut position_hint, &key.metric, &key.level_path, step, sample);
            }
        }
        Ok(())
    }

    /// Stores the collected samples in those slots of `host` that have no value.
    pub(crate) fn fill_gaps_of(self, host: &StoredHost) {
        host.update(|host_series| {
            for series in self.collected.series() {
                host_series.fill_gaps(&series.key, series.grid.step, series.samples(&ALL_TIME));
            }
        });
    }
}

fn damaged_file() -> io::Error {
    io::Error::other("the file is damaged")
}
