//! Changes to files that are whole or absent after a power cut, with errors that name the file.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

/// Adds a path to an error.
pub fn about(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// Makes the names in a folder last.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    let folder = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(about(folder))
}

/// Makes a folder and its parents, and syncs each.
pub fn make_folder(folder: &Path) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.is_dir()) else { return Ok(()) };
    make_folder(parent)?;
    fs::create_dir_all(folder).map_err(about(folder))?;
    sync_folder(parent)
}

/// Puts a synced file in place in one step. The new name lasts once the caller syncs the folder.
pub fn replace_file<T>(path: &Path, write: impl FnOnce(&mut File) -> io::Result<T>) -> io::Result<T> {
    path.parent().map_or(Ok(()), make_folder)?;
    let unfinished = path.with_added_extension("tmp");
    let attempt = || {
        let mut file = File::create(&unfinished)?;
        let result = write(&mut file)?;
        file.sync_all()?;
        fs::rename(&unfinished, path).map(|()| result)
    };
    attempt().inspect_err(|_| drop(fs::remove_file(&unfinished))).map_err(about(path))
}

/// The same for a file, in a folder, that only this user may read. A crash may leave a `.tmp*` there.
/// Errors don't name the file.
pub fn replace_private_file(path: &Path, content: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let mut new = tempfile::NamedTempFile::new_in(folder)?;
    new.write_all(content)?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    Ok(())
}

/// A file that isn't there is no error.
pub fn remove_file(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(about(path)(error)),
        _ => Ok(()),
    }
}

/// The names and paths in a folder, in order. What is missing, or is a file, has none.
pub fn entries(folder: &Path) -> io::Result<Vec<(String, PathBuf)>> {
    let listed = match fs::read_dir(folder) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(Vec::new()),
        listed => listed.and_then(Iterator::collect::<io::Result<Vec<_>>>).map_err(about(folder))?,
    };
    let mut all: Vec<_> =
        listed.iter().filter_map(|entry| Some((entry.file_name().into_string().ok()?, entry.path()))).collect();
    all.sort_unstable();
    Ok(all)
}
