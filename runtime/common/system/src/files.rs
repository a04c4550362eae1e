//! Changes files so that each change is whole or absent after a power cut, with errors that name the file.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

/// Returns a function for `map_err` that puts `path` before an error's message, and keeps the error's kind.
pub fn error_with_path(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// Returns a path that leads to exactly this open file, whatever has happened to its name.
pub fn path_of_open_file(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Writes a folder's entries to the disk, so that new names survive a crash. An empty path is the working directory.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    let folder = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
    let opened = File::open(folder).map_err(error_with_path(folder))?;
    opened.sync_all().map_err(error_with_path(folder))
}

/// Makes a folder and its missing parents, so that each survives a crash.
pub fn make_folder(folder: &Path) -> io::Result<()> {
    let Some(parent) = folder.parent() else { return Ok(()) };
    if folder.is_dir() {
        return Ok(());
    }
    make_folder(parent)?;
    fs::create_dir_all(folder).map_err(error_with_path(folder))?;
    sync_folder(parent)
}

/// Lets `write` fill a temporary file, syncs that, and renames it to `path` in one step.
///
/// The new content survives a crash once the caller has synced the folder.
pub fn replace_file<T>(path: &Path, write: impl FnOnce(&mut File) -> io::Result<T>) -> io::Result<T> {
    if let Some(folder) = path.parent() {
        make_folder(folder)?;
    }
    let temporary = path.with_added_extension("tmp");
    let result = write_and_rename(&temporary, path, write);
    if result.is_err() {
        let _ = fs::remove_file(&temporary);
    }
    result.map_err(error_with_path(path))
}

fn write_and_rename<T>(temporary: &Path, path: &Path, write: impl FnOnce(&mut File) -> io::Result<T>) -> io::Result<T> {
    let mut file = File::create(temporary)?;
    let value = write(&mut file)?;
    file.sync_all()?;
    fs::rename(temporary, path)?;
    Ok(value)
}

/// Works like [`replace_file`], but only this user may read the file, and any folder that is made for it.
///
/// A crash may leave a file `.tmp*` in the folder. Errors don't name the file.
pub fn replace_private_file(path: &Path, content: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;

    let mut temporary = tempfile::NamedTempFile::new_in(folder)?;
    temporary.write_all(content)?;
    temporary.as_file().sync_all()?;
    temporary.persist(path)?;
    Ok(())
}

/// Removes a file. It is no error if the file doesn't exist.
pub fn remove_file(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error_with_path(path)(error)),
        _ => Ok(()),
    }
}

/// Returns the name and the path of each entry of a folder, sorted by name.
///
/// Names that aren't UTF-8 are left out. If `folder` is missing or is a file, the list is empty.
pub fn entries(folder: &Path) -> io::Result<Vec<(String, PathBuf)>> {
    let listing = match fs::read_dir(folder) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(Vec::new()),
        listing => listing.map_err(error_with_path(folder))?,
    };

    let mut entries = Vec::new();
    for entry in listing {
        let entry = entry.map_err(error_with_path(folder))?;
        if let Ok(name) = entry.file_name().into_string() {
            entries.push((name, entry.path()));
        }
    }
    entries.sort_unstable();
    Ok(entries)
}
