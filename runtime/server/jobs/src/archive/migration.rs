//! Brings an older archive in a folder to format 3, the current one, in place.

use std::path::{Path, PathBuf};

use ccrt_database::{Result, ServiceError};

use super::file_backend::META_FILE;
use super::file_storage::FileStorage;
use super::folder::{FolderStorage, replace_keeping_owner};
use super::location::ArchiveLocation;
use super::{FORMAT_VERSION, JobArchive, meta_json};

/// The upgrade of an older job archive to the current format, which `runtime archive migrate` carries out.
///
/// The caller passes each path in `files` to [`migrate_file`], and then calls [`finish`](Self::finish).
pub struct ArchiveMigration {
    archive: JobArchive,
    /// The path of each job's `meta.json`.
    pub files: Vec<PathBuf>,
}

impl ArchiveMigration {
    /// Finds the jobs of the archive in `folder`, and changes nothing.
    pub fn plan(folder: &Path) -> Result<Self> {
        if !folder.is_dir() {
            return Err(ServiceError::Missing(format!("{} isn't a folder", folder.display())));
        }
        let archive = JobArchive::open_for_reading(&ArchiveLocation::Folder(folder.into()))?;
        let relative_paths = FolderStorage::new(folder).find_files(META_FILE)?;
        if relative_paths.is_empty() && archive.version()?.is_none() {
            return Err(ServiceError::Missing(format!("{} has neither jobs nor a version.txt", folder.display())));
        }
        Ok(Self { archive, files: relative_paths.iter().map(|path| folder.join(path)).collect() })
    }

    /// Marks the archive as current. Call it once every file is migrated.
    pub fn finish(self) -> Result<()> {
        if self.archive.version()? != Some(FORMAT_VERSION) {
            self.archive.mark_as_current()?;
        }
        Ok(())
    }
}

/// Replaces one `meta.json` atomically by its form in format 3. Returns whether the file needed a change.
///
/// With `is_dry_run`, nothing is written.
pub fn migrate_file(path: &Path, is_dry_run: bool) -> Result<bool> {
    let Some(migrated) = meta_json::migrate(&std::fs::read(path)?)? else { return Ok(false) };
    if !is_dry_run {
        replace_keeping_owner(path, &migrated)?;
    }
    Ok(true)
}
