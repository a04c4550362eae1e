//! Files in a folder of this machine.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use ccrt_system::files::{about, entries, remove_file, replace_file, sync_folder};

use super::tree::Objects;
use crate::Result;

/// A job is five levels down. This leaves room, and ends a loop of links.
const MAX_DEPTH: usize = 8;

pub(super) struct Folder(pub(super) PathBuf);

impl Objects for Folder {
    fn get(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let path = self.0.join(path);
        match fs::read(&path) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
            content => Ok(Some(content.map_err(about(&path))?)),
        }
    }

    fn put(&self, path: &str, content: &[u8]) -> Result<()> {
        Ok(overwrite(&self.0.join(path), content)?)
    }

    fn delete(&self, path: &str) -> Result<()> {
        remove_file(&self.0.join(path))?;
        let job_folders = Path::new(path).ancestors().skip(1).take(3);
        // Only an empty folder can be removed.
        job_folders.take_while(|folder| fs::remove_dir(self.0.join(folder)).is_ok()).for_each(drop);
        Ok(())
    }

    fn folders(&self) -> Result<Vec<String>> {
        Ok(entries(&self.0)?.into_iter().map(|(name, _)| name).collect())
    }

    fn find(&self, wanted: &str) -> Result<Vec<String>> {
        let mut found = Vec::new();
        let mut folders = vec![(String::new(), self.0.clone())];
        while let Some((prefix, folder)) = folders.pop() {
            for (name, path) in entries(&folder)? {
                if name == wanted {
                    found.push(prefix.clone() + &name);
                } else if !name.contains(".json")
                    && !name.starts_with('.')
                    && name != "lost+found"
                    && prefix.matches('/').count() < MAX_DEPTH
                {
                    folders.push((format!("{prefix}{name}/"), path));
                }
            }
        }
        Ok(found)
    }
}

/// Replaces a file in one step. It keeps its mode, and its owner where that is ours to say.
pub(super) fn overwrite(path: &Path, content: &[u8]) -> std::io::Result<()> {
    use std::os::unix::fs::{MetadataExt, fchown};
    replace_file(path, |file| {
        if let Ok(old) = path.metadata() {
            let _ = fchown(&*file, Some(old.uid()), Some(old.gid()));
            file.set_permissions(old.permissions())?;
        }
        file.write_all(content)
    })?;
    path.parent().map_or(Ok(()), sync_folder)
}
