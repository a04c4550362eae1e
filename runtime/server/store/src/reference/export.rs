//! Writes the reference's files.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::binary::{WAL_MAGIC, write_record, write_snapshot};
use super::outline::{Outline, Run};
use super::{Ledger, WAL_FILE};
use crate::disk::{entries, in_parallel, remove_file, replace_file, sync_folder};
use crate::memory::{ALL_TIME, HostName, Series, Tree};
use crate::{CheckpointFormat, StoreOptions};

/// The reference passes over a last file that began before its retention, so none may be long.
const FILES_PER_RETENTION: u64 = 4;

/// The log has this many of the latest seconds. Snapshots have them too, because the reference
/// discards its log at its next checkpoint.
const LOG_SECONDS: i64 = 600;

/// Writes every host into `root`. Returns how many there are.
pub(crate) fn export(tree: &Tree, options: &StoreOptions, root: &Path, format: CheckpointFormat) -> io::Result<usize> {
    if !entries(root)?.is_empty() {
        return Err(io::Error::other(format!("{} isn't empty", root.display())));
    }
    let hosts: Vec<_> = tree.hosts().into_iter().filter(|host| !host.is_empty()).collect();
    crate::disk::make_folder(root)?;
    in_parallel(options.workers, &hosts, |(), host| {
        let folder = host.name.path(root, "");
        let all = host.read().series().to_vec();
        write_snapshots(&folder, &all, options, format)?;
        if format == CheckpointFormat::Wal {
            replace_file(&folder.join(WAL_FILE), |file| file.write_all(&log_of(&all)))?;
        }
        sync_folder(&folder)
    })?;
    Ok(hosts.len())
}

/// Makes a host's JSON files in the data directory say what memory holds. That replaces those that
/// were read at start.
pub(crate) fn mirror_as_json(
    name: &HostName,
    all: &[Series],
    options: &StoreOptions,
    ledger: &Ledger,
) -> io::Result<()> {
    let folder = name.path(&options.directory, "");
    let written = write_snapshots(&folder, all, options, CheckpointFormat::Json)?;
    for path in written.iter() {
        ledger.note(path);
    }
    for (file, path) in entries(&folder)? {
        if file.ends_with(".json") && !written.contains(&path) && ledger.has(&path) {
            remove_file(&path)?;
            ledger.note(&path);
        }
    }
    Ok(())
}

fn write_snapshots(
    folder: &Path,
    all: &[Series],
    options: &StoreOptions,
    format: CheckpointFormat,
) -> io::Result<Vec<PathBuf>> {
    let span = (options.retention.as_secs() / FILES_PER_RETENTION).clamp(60, 86_400) as i64;
    let mut outlines = BTreeMap::new();
    for series in all {
        for samples in series.samples(&ALL_TIME).chunk_by(|a, b| a.0.div_euclid(span) == b.0.div_euclid(span)) {
            let from = samples[0].0.div_euclid(span) * span;
            let outline =
                outlines.entry(from).or_insert_with(|| Outline { from, to: from + span, ..Outline::default() });
            let run = Run::of(series.grid.step, samples);
            outline.level(&series.key.place).metrics.insert((*series.key.metric).into(), run);
        }
    }
    let write = |(from, outline): (i64, Outline)| {
        let (ending, bytes) = match format {
            CheckpointFormat::Wal => ("bin", write_snapshot(&outline)),
            CheckpointFormat::Json => ("json", serde_json::to_vec(&outline)?),
        };
        let path = folder.join(format!("{from}.{ending}"));
        replace_file(&path, |file| file.write_all(&bytes)).map(|()| path)
    };
    outlines.into_iter().map(write).collect()
}

fn log_of(all: &[Series]) -> Vec<u8> {
    let newest = all.iter().filter_map(Series::extent).map(|extent| extent.1).max().unwrap_or(0);
    let mut log = WAL_MAGIC.to_vec();
    for series in all {
        for sample in series.samples(&(newest - LOG_SECONDS..ALL_TIME.end)) {
            write_record(&mut log, &series.key, sample);
        }
    }
    log
}
