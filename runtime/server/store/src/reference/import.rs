//! Reads the reference's files at start. They only fill gaps, since ours are more exact.

use std::io;
use std::path::{Path, PathBuf};

use super::binary::{WAL_MAGIC, read_record, read_snapshot};
use super::outline::Outline;
use super::{Ledger, WAL_FILE};
use crate::StoreOptions;
use crate::disk::{Input, entries, in_parallel};
use crate::memory::{ALL_TIME, Contents, Host, HostName, Key, NO_HINT, Names, Tree};

/// Reads the files that the ledger doesn't have. One that can't be read is reported.
pub(crate) fn import(tree: &Tree, options: &StoreOptions) -> io::Result<Ledger> {
    let ledger = Ledger::load(options)?;
    let mut hosts = Vec::new();
    for (cluster, folder) in entries(&options.directory)? {
        for (host, folder) in listed(&folder).into_iter().filter(|_| !cluster.starts_with('.')) {
            let files = new_files(&folder, &ledger);
            match HostName::new(&cluster, &host) {
                _ if files.is_empty() => {}
                Ok(name) => hosts.push((name, files)),
                Err(reason) => tracing::error!("{}: {reason}, so this isn't read", folder.display()),
            }
        }
    }
    in_parallel(options.workers, &hosts, |names, (name, files)| {
        let mut reading = Reading::new(name, names, options);
        for path in files {
            match std::fs::read(path).and_then(|bytes| reading.file(path, &bytes)) {
                Ok(()) => ledger.note(path),
                Err(error) => tracing::error!("{}: {error}; the other files are read", path.display()),
            }
        }
        reading.fill_gaps(&tree.find_or_add(name));
        Ok(())
    })?;
    if !hosts.is_empty() {
        tracing::info!("read cc-metric-store's files for {} hosts", hosts.len());
    }
    Ok(ledger)
}

/// A folder that can't be listed, such as `lost+found`, is no reason not to start.
fn listed(folder: &Path) -> Vec<(String, PathBuf)> {
    entries(folder).inspect_err(|error| tracing::warn!("{error}")).unwrap_or_default()
}

/// The log comes first: it has the latest values, and their true times, which set the grid.
fn new_files(folder: &Path, ledger: &Ledger) -> Vec<PathBuf> {
    let rank = |name: &str| match name.split_once('.') {
        _ if name == WAL_FILE => Some(i64::MIN),
        Some((from, "bin" | "json")) => from.parse().ok(),
        _ => None,
    };
    let mut files: Vec<_> = listed(folder).into_iter().filter_map(|(name, path)| Some((rank(&name)?, path))).collect();
    files.sort();
    files.into_iter().map(|(_, path)| path).filter(|path| !ledger.has(path)).collect()
}

/// The files of one host.
pub(crate) struct Reading<'a> {
    found: Contents,
    names: &'a mut Names,
    options: &'a StoreOptions,
}

impl<'a> Reading<'a> {
    pub(crate) fn new(host: &HostName, names: &'a mut Names, options: &'a StoreOptions) -> Self {
        Self { found: Contents::new(host), names, options }
    }

    pub(crate) fn fill_gaps(self, host: &Host) {
        host.change(|contents| {
            for series in self.found.series() {
                contents.fill(&series.key, series.grid.step, series.samples(&ALL_TIME));
            }
        });
    }

    pub(crate) fn file(&mut self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let damaged = || io::Error::other("the file is damaged");
        let outline: Outline = match path.extension().and_then(|ending| ending.to_str()) {
            Some("json") => serde_json::from_slice(bytes)?,
            Some("bin") => read_snapshot(bytes).ok_or_else(damaged)?,
            _ if bytes.is_empty() => return Ok(()),
            _ => {
                if !self.log(Input(bytes.strip_prefix(&WAL_MAGIC).ok_or_else(damaged)?)) {
                    tracing::warn!("{}: the log is torn; it is read up to there", path.display());
                }
                return Ok(());
            }
        };
        for (metric, place, frequency, samples) in outline.flatten().ok_or_else(damaged)? {
            let key = Key { metric: self.names.metric(metric), place: self.names.place(place) };
            self.found.fill(&key, self.options.frequency(metric).unwrap_or(frequency), samples);
        }
        Ok(())
    }

    /// Returns whether all of it is intact.
    fn log(&mut self, mut log: Input<'_>) -> bool {
        while !log.0.is_empty() {
            let Some((metric, place, sample)) = read_record(&mut log) else { return false };
            if let Some(step) = self.options.frequency(metric).filter(|_| sample.1.is_finite()) {
                self.found.put(&mut { NO_HINT }, &self.names.metric(metric), &self.names.place(place), step, sample);
            }
        }
        true
    }
}
