//! Stores files in a folder of this machine.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use ccrt_database::Result;
use ccrt_system::files::{entries, error_with_path, remove_file, replace_file, sync_folder};

use super::file_storage::FileStorage;

/// The depth at which a search stops. A job's files are five levels down, and the limit ends a loop of links.
const MAX_SEARCH_DEPTH: usize = 8;

/// The number of folders between a cluster's folder and a job's files.
const FOLDERS_PER_JOB: usize = 3;

/// A [`FileStorage`] that keeps a job archive's files below a folder of the local file system.
pub(super) struct FolderStorage {
    root: PathBuf,
}

impl FolderStorage {
    pub(super) fn new(root: &Path) -> Self {
        Self { root: root.to_owned() }
    }
}

impl FileStorage for FolderStorage {
    fn read(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let path = self.root.join(path);
        match fs::read(&path) {
            Ok(content) => Ok(Some(content)),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
            Err(error) => Err(error_with_path(&path)(error).into()),
        }
    }

    fn write(&self, path: &str, content: &[u8]) -> Result<()> {
        Ok(replace_keeping_owner(&self.root.join(path), content)?)
    }

    fn delete(&self, path: &str) -> Result<()> {
        remove_file(&self.root.join(path))?;

        // The job's folders go too, up to the first that isn't empty.
        for folder in Path::new(path).ancestors().skip(1).take(FOLDERS_PER_JOB) {
            if fs::remove_dir(self.root.join(folder)).is_err() {
                break;
            }
        }
        Ok(())
    }

    fn top_level_names(&self) -> Result<Vec<String>> {
        Ok(entries(&self.root)?.into_iter().map(|(name, _path)| name).collect())
    }

    fn find_files(&self, file_name: &str) -> Result<Vec<String>> {
        let mut found = Vec::new();
        let mut unsearched = vec![(String::new(), self.root.clone())];
        while let Some((prefix, folder)) = unsearched.pop() {
            let depth = prefix.matches('/').count();
            for (name, path) in entries(&folder)? {
                if name == file_name {
                    found.push(format!("{prefix}{name}"));
                } else if depth < MAX_SEARCH_DEPTH && may_hold_jobs(&name) {
                    unsearched.push((format!("{prefix}{name}/"), path));
                }
            }
        }
        Ok(found)
    }
}

/// Returns whether an entry could be a folder of the archive. Judging by its name spares a system call for each file.
fn may_hold_jobs(name: &str) -> bool {
    !name.contains(".json") && !name.starts_with('.') && name != "lost+found"
}

/// Replaces a file atomically and durably. The file keeps its mode, and its owner if this process may set that.
pub(super) fn replace_keeping_owner(path: &Path, content: &[u8]) -> io::Result<()> {
    replace_file(path, |file| {
        if let Ok(old) = path.metadata() {
            let _ = fchown(&*file, Some(old.uid()), Some(old.gid()));
            file.set_permissions(old.permissions())?;
        }
        file.write_all(content)
    })?;
    if let Some(folder) = path.parent() {
        sync_folder(folder)?;
    }
    Ok(())
}
