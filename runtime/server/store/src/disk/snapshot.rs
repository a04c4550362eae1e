//! Writes and loads snapshots. A snapshot is one file with all that memory holds of one host.
//!
//! The file is the magic bytes, the format's version, the number of series, the series, and a CRC-32
//! of all before it. Chunks are stored compressed, and stay so when they are loaded.
//!
//! A *chunk* is a block of consecutive values of one series, and a series' *grid* is the evenly spaced times that
//! its values stand for.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ccrt_system::files::{entries, error_with_path, remove_file, replace_file, sync_folder};
use ccrt_system::{parallel_map, parallel_map_with_scratch};

use super::level_path::{read_level_path, write_level_path};
use crate::encoding::{ByteReader, PutEncoded};
use crate::error::unsupported_version;
use crate::memory::{ALL_TIME, ChunkedSeries, HostName, HostTree, NameInterner, SeriesChunk, StoredHost, TimeGrid};
use crate::options::{FILE_THREAD_NAME, StoreOptions};

/// The folder among the store's own files that holds `CLUSTER/HOST.snap`.
const SNAPSHOT_FOLDER: &str = "snapshots";
const FILE_SUFFIX: &str = ".snap";
const MAGIC: &[u8; 8] = b"CCRTSNAP";
const FORMAT_VERSION: u32 = 1;

/// The path of a snapshot that is to be loaded, with the host that it belongs to.
struct SnapshotFile {
    host: HostName,
    path: PathBuf,
}

/// Brings the snapshots of all hosts up to date, and syncs them.
///
/// `after_save` is called with the series of each host whose snapshot was written or deleted. The
/// failure of one host doesn't stop the others, and the first error is returned.
pub(crate) fn save_all(
    tree: &HostTree,
    options: &StoreOptions,
    after_save: impl Fn(&HostName, &[ChunkedSeries]) -> io::Result<()> + Sync,
) -> io::Result<()> {
    let root = options.own_path(SNAPSHOT_FOLDER);
    let hosts = tree.hosts();
    for result in parallel_map(FILE_THREAD_NAME, options.workers, &hosts, |host| save_host(host, &root, &after_save)) {
        result?;
    }
    for (_, cluster_folder) in entries(&root)? {
        sync_folder(&cluster_folder)?;
    }
    Ok(())
}

/// Writes a host's snapshot if the host has changed or the file is missing. A host without series loses its file.
fn save_host(
    host: &StoredHost,
    root: &Path,
    after_save: impl Fn(&HostName, &[ChunkedSeries]) -> io::Result<()>,
) -> io::Result<()> {
    let path = host.name.file_path(root, FILE_SUFFIX);
    let is_missing = !host.is_empty() && !path.exists();

    // The series are copied, so that the lock isn't held while they are compressed and written.
    let copy = host.update(|host_series| {
        if !host_series.is_unsaved && !is_missing {
            return None;
        }
        host_series.is_unsaved = false;
        Some(host_series.series().to_vec())
    });
    let Some(all_series) = copy else { return Ok(()) };

    let saved = if all_series.is_empty() {
        remove_file(&path)
    } else {
        replace_file(&path, |file| file.write_all(&encode(&all_series)))
    };
    let result = saved.and_then(|()| after_save(&host.name, &all_series));
    if result.is_err() {
        host.update(|host_series| host_series.is_unsaved = true);
    }
    result
}

/// Loads every snapshot into `tree`. A damaged snapshot is logged and renamed, and is no error.
pub(crate) fn load_all(tree: &HostTree, options: &StoreOptions) -> io::Result<()> {
    let files = list_snapshots(&options.own_path(SNAPSHOT_FOLDER))?;
    let results = parallel_map_with_scratch(FILE_THREAD_NAME, options.workers, &files, |names, file| {
        load_file(file, tree, options, names)
    });
    results.into_iter().collect()
}

/// Lists the snapshots below `root`, and passes over all other files.
fn list_snapshots(root: &Path) -> io::Result<Vec<SnapshotFile>> {
    let mut files = Vec::new();
    for (cluster, cluster_folder) in entries(root)? {
        for (file_name, path) in entries(&cluster_folder)? {
            if let Some(host) = file_name.strip_suffix(FILE_SUFFIX)
                && let Ok(host) = HostName::new(&cluster, host)
            {
                files.push(SnapshotFile { host, path });
            }
        }
    }
    Ok(files)
}

fn load_file(file: &SnapshotFile, tree: &HostTree, options: &StoreOptions, names: &mut NameInterner) -> io::Result<()> {
    let bytes = fs::read(&file.path).map_err(error_with_path(&file.path))?;
    match decode(&bytes, names) {
        Ok(all_series) => restore(&tree.find_or_add(&file.host), all_series, options),
        Err(SnapshotError::Damaged) => set_aside(&file.path),
        Err(SnapshotError::LaterVersion(version)) => {
            return Err(error_with_path(&file.path)(unsupported_version(version)));
        }
    }
    Ok(())
}

/// Adds the series of a snapshot to their host.
///
/// If a metric's configured frequency has changed, its series move only to a finer grid than their
/// own, since a coarser one would lose samples.
pub(crate) fn restore(host: &StoredHost, all_series: Vec<ChunkedSeries>, options: &StoreOptions) {
    host.update(|host_series| {
        for series in all_series {
            if let Some(step) = options.frequency(&series.key.metric)
                && step < series.grid.step
            {
                host_series.put_all(&series.key, step, series.samples(&ALL_TIME));
            } else {
                host_series.add(series);
            }
        }
    });
}

/// Renames a damaged snapshot to `*.damaged` if it can, and logs the loss.
fn set_aside(path: &Path) {
    let new_path = path.with_added_extension("damaged");
    let renaming = match fs::rename(path, &new_path) {
        Ok(()) => format!("; it is now {}", new_path.display()),
        Err(_) => String::new(),
    };
    tracing::error!("{}: the snapshot is damaged, so this host has only what the log holds{renaming}", path.display());
}

/// Returns the content of the snapshot of a host with these series.
pub(crate) fn encode(all_series: &[ChunkedSeries]) -> Vec<u8> {
    let mut bytes = MAGIC.to_vec();
    bytes.extend(FORMAT_VERSION.to_le_bytes());
    bytes.put_count(all_series.len());
    for series in all_series {
        write_series(&mut bytes, series);
    }

    let checksum = crc32fast::hash(&bytes);
    bytes.extend(checksum.to_le_bytes());
    bytes
}

fn write_series(bytes: &mut Vec<u8>, series: &ChunkedSeries) {
    bytes.put_text(&series.key.metric);
    write_level_path(bytes, &series.key.level_path);
    bytes.put_signed(series.grid.origin);
    bytes.put_signed(series.grid.step);
    bytes.put_count(series.chunks().len());
    for chunk in series.chunks() {
        bytes.put_signed(chunk.first_slot());
        bytes.put_count(chunk.len());
        bytes.put_bytes(&chunk.compressed());
    }
}

/// The reason why the content of a snapshot can't be loaded.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SnapshotError {
    /// The checksum is wrong or the content is impossible. The store starts without this snapshot.
    #[error("the snapshot is damaged")]
    Damaged,
    /// A later release has written the snapshot, in this version of the format. The store doesn't start.
    #[error("the snapshot has format {0}")]
    LaterVersion(u32),
}

/// Reads the series from the content of a snapshot.
pub(crate) fn decode(bytes: &[u8], names: &mut NameInterner) -> Result<Vec<ChunkedSeries>, SnapshotError> {
    let (content, checksum) = bytes.split_last_chunk().ok_or(SnapshotError::Damaged)?;
    if crc32fast::hash(content) != u32::from_le_bytes(*checksum) {
        return Err(SnapshotError::Damaged);
    }

    let mut reader = ByteReader::new(content.strip_prefix(MAGIC).ok_or(SnapshotError::Damaged)?);
    match reader.array().map(u32::from_le_bytes) {
        Some(FORMAT_VERSION) => {}
        Some(version) if version > FORMAT_VERSION => return Err(SnapshotError::LaterVersion(version)),
        _ => return Err(SnapshotError::Damaged),
    }

    let mut all_series = Vec::new();
    for _ in 0..reader.count().ok_or(SnapshotError::Damaged)? {
        all_series.push(read_series(&mut reader, names).ok_or(SnapshotError::Damaged)?);
    }
    Ok(all_series)
}

/// Reads what [`write_series`] has written. Returns `None` if the bytes are damaged.
fn read_series(reader: &mut ByteReader<'_>, names: &mut NameInterner) -> Option<ChunkedSeries> {
    let metric = reader.text()?;
    let path = read_level_path(reader)?;
    let origin = reader.signed()?;
    let step = reader.signed()?;

    let mut chunks = Vec::new();
    for _ in 0..reader.count()? {
        let first_slot = reader.signed()?;
        let length = reader.count()?;
        chunks.push(SeriesChunk::from_compressed(first_slot, length, reader.bytes()?)?);
    }
    chunks.shrink_to_fit();

    ChunkedSeries::from_chunks(names.intern_key(metric, path), TimeGrid { origin, step }, chunks)
}
