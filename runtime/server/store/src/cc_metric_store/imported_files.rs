//! Remembers which of cc-metric-store's files the store's snapshots already cover.
//!
//! Each file is imported only once. Otherwise a restart would bring back samples that were evicted from memory.
//!
//! cc-metric-store is the ClusterCockpit program that this store replaces. A *snapshot* is this store's own file of
//! a host's samples.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ccrt_system::files::{error_with_path, replace_file, sync_folder};
use ccrt_system::lock;
use serde::{Deserialize, Serialize};

use crate::error::unsupported_version;
use crate::options::StoreOptions;

/// The JSON file, among the store's own files, that holds the list.
const LIST_FILE: &str = "reference/imported";
const FORMAT_VERSION: u32 = 1;

/// The properties by which a change of an imported file is noticed. In JSON they are a list of two numbers.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(from = "(u64, i64)", into = "(u64, i64)")]
struct ImportedFileStamp {
    size_in_bytes: u64,
    /// The time of the file's last change, in seconds since 1970.
    modified: i64,
}

impl ImportedFileStamp {
    /// Returns the stamp that a file has at present, or `None` if the file is gone or can't be examined.
    fn of(file: &Path) -> Option<Self> {
        let metadata = file.metadata().ok()?;
        Some(Self { size_in_bytes: metadata.len(), modified: metadata.mtime() })
    }
}

impl From<(u64, i64)> for ImportedFileStamp {
    fn from((size_in_bytes, modified): (u64, i64)) -> Self {
        Self { size_in_bytes, modified }
    }
}

impl From<ImportedFileStamp> for (u64, i64) {
    fn from(stamp: ImportedFileStamp) -> Self {
        (stamp.size_in_bytes, stamp.modified)
    }
}

/// The list of imported files, as written in [`LIST_FILE`].
#[derive(Default, Serialize, Deserialize)]
struct ImportedFilesJson {
    version: u32,
    /// The imported files, by their paths relative to the data directory.
    #[serde(default)]
    files: BTreeMap<PathBuf, ImportedFileStamp>,
}

/// The list of cc-metric-store's files that a start needn't read, because the store has imported or written them.
pub(crate) struct ImportedFiles {
    data_directory: PathBuf,
    /// The file that the list is saved in.
    list_path: PathBuf,
    /// The listed files, by their paths relative to the data directory.
    files: Mutex<BTreeMap<PathBuf, ImportedFileStamp>>,
    /// True if `files` has been updated since the list was loaded or saved.
    is_unsaved: AtomicBool,
}

impl ImportedFiles {
    /// Loads the list, without the files that have changed or gone since it was saved.
    ///
    /// A list that is missing or damaged counts as empty, so all files are then read again.
    pub(super) fn load(options: &StoreOptions) -> io::Result<Self> {
        let list_path = options.own_path(LIST_FILE);
        let saved: ImportedFilesJson = match std::fs::read(&list_path) {
            Ok(bytes) => serde_json::from_slice(&bytes).unwrap_or_default(),
            Err(_) => ImportedFilesJson::default(),
        };
        if saved.version > FORMAT_VERSION {
            return Err(error_with_path(&list_path)(unsupported_version(saved.version)));
        }

        let mut files = saved.files;
        files.retain(|file, stamp| ImportedFileStamp::of(&options.directory.join(file)) == Some(*stamp));
        Ok(Self {
            data_directory: options.directory.clone(),
            list_path,
            files: Mutex::new(files),
            is_unsaved: AtomicBool::new(false),
        })
    }

    /// Returns true if the list has `file`, whose path starts with the data directory.
    pub(super) fn contains(&self, file: &Path) -> bool {
        let Ok(relative_path) = file.strip_prefix(&self.data_directory) else { return false };
        lock(&self.files).contains_key(relative_path)
    }

    /// Lists `file` as it is at present, or takes it off the list if it is gone.
    pub(super) fn record(&self, file: &Path) {
        let Ok(relative_path) = file.strip_prefix(&self.data_directory) else { return };
        if let Some(stamp) = ImportedFileStamp::of(file) {
            lock(&self.files).insert(relative_path.into(), stamp);
        } else {
            lock(&self.files).remove(relative_path);
        }
        self.is_unsaved.store(true, Relaxed);
    }

    /// Returns true if a file has been recorded since the list was loaded or saved.
    pub(crate) fn is_unsaved(&self) -> bool {
        self.is_unsaved.load(Relaxed)
    }

    /// Saves the list if it has changed. Call this only once the snapshots hold the imported samples.
    pub(crate) fn save(&mut self) -> io::Result<()> {
        if !self.is_unsaved() {
            return Ok(());
        }
        let files = lock(&self.files).clone();
        let json = serde_json::to_vec(&ImportedFilesJson { version: FORMAT_VERSION, files })?;
        replace_file(&self.list_path, |file| file.write_all(&json))?;
        if let Some(folder) = self.list_path.parent() {
            sync_folder(folder)?;
        }
        self.is_unsaved.store(false, Relaxed);
        Ok(())
    }
}
