//! Writes generated and embedded files into a project.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use include_dir::Dir;

/// Writes a file and creates its folder. A file that already has this content is left alone, so
/// that compilers see no change.
pub(crate) fn write_if_changed(path: &Path, content: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == content) {
        return Ok(());
    }

    let context = || format!("can't write {}", path.display());
    fs::create_dir_all(path.parent().unwrap_or(path)).with_context(context)?;
    fs::write(path, content).with_context(context)
}

/// Copies `subfolder` of an embedded tree to `destination`, if the tree has that folder. An empty
/// `subfolder` means the whole tree.
///
/// A file `NAME.in` is written as `NAME`. The suffix hides the file from tools that scan the repository.
pub(crate) fn unpack_embedded(tree: &Dir<'_>, subfolder: &str, destination: &Path) -> Result<()> {
    let top = if subfolder.is_empty() { Some(tree) } else { tree.get_dir(subfolder) };
    let mut pending_folders = Vec::from_iter(top);

    while let Some(folder) = pending_folders.pop() {
        pending_folders.extend(folder.dirs());
        for file in folder.files() {
            let mut path = destination.join(file.path().strip_prefix(subfolder)?);
            if path.extension().is_some_and(|extension| extension == "in") {
                path.set_extension("");
            }
            write_if_changed(&path, file.contents())?;
        }
    }
    Ok(())
}
