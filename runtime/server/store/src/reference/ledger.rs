//! Which of the reference's files our snapshots already hold. Each is read once, so that it brings
//! back nothing that has since left memory.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ccrt_system::lock;
use serde::{Deserialize, Serialize};

use crate::StoreOptions;
use crate::disk::{about, later_format, replace_file, sync_folder};

const VERSION: u32 = 1;

/// A file's size, and the second of its last change.
type Stamp = (u64, i64);

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    version: u32,
    /// By their paths below the data directory.
    #[serde(default)]
    files: BTreeMap<PathBuf, Stamp>,
}

pub(crate) struct Ledger {
    root: PathBuf,
    path: PathBuf,
    files: Mutex<BTreeMap<PathBuf, Stamp>>,
    is_unsaved: AtomicBool,
}

impl Ledger {
    /// Without an intact ledger, all files are read again.
    pub(super) fn load(options: &StoreOptions) -> io::Result<Self> {
        let path = options.own_path("reference/imported");
        let saved = std::fs::read(&path).ok().and_then(|bytes| serde_json::from_slice::<Saved>(&bytes).ok());
        let Saved { version, mut files } = saved.unwrap_or_default();
        if version > VERSION {
            return Err(about(&path)(later_format(version)));
        }
        files.retain(|file, stamp| stamp_of(&options.directory.join(file)) == Some(*stamp));
        Ok(Self { root: options.directory.clone(), path, files: files.into(), is_unsaved: false.into() })
    }

    pub(super) fn has(&self, file: &Path) -> bool {
        file.strip_prefix(&self.root).is_ok_and(|file| lock(&self.files).contains_key(file))
    }

    /// Notes a file as it is now, or that it is gone.
    pub(super) fn note(&self, file: &Path) {
        let Ok(name) = file.strip_prefix(&self.root) else { return };
        match stamp_of(file) {
            Some(stamp) => lock(&self.files).insert(name.into(), stamp),
            None => lock(&self.files).remove(name),
        };
        self.is_unsaved.store(true, Relaxed);
    }

    pub(crate) fn is_unsaved(&self) -> bool {
        self.is_unsaved.load(Relaxed)
    }

    /// Call it once the snapshots are written.
    pub(crate) fn save(&mut self) -> io::Result<()> {
        if self.is_unsaved() {
            let text = serde_json::to_vec(&Saved { version: VERSION, files: lock(&self.files).clone() })?;
            replace_file(&self.path, |file| file.write_all(&text))?;
            self.path.parent().map_or(Ok(()), sync_folder)?;
            self.is_unsaved.store(false, Relaxed);
        }
        Ok(())
    }
}

fn stamp_of(file: &Path) -> Option<Stamp> {
    file.metadata().ok().map(|metadata| (metadata.len(), metadata.mtime()))
}
