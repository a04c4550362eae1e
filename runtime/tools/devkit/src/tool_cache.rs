//! Keeps the build tools from pip and npm in the user's cache, so that each is installed only once.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// Returns the cache folder for exactly these packages. Calls `install` to fill the folder, unless an
/// earlier installation has completed. A file lock makes concurrent builds wait for each other.
pub(crate) fn install_once(packages: &[&str], install: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let folder_name = packages.join("+").replace(|c: char| !c.is_ascii_alphanumeric() && !".+".contains(c), "-");
    let folder = user_cache_folder()?.join("ccrt/tools").join(folder_name);
    fs::create_dir_all(&folder).with_context(|| format!("can't make {}", folder.display()))?;

    let lock_file = File::create(folder.join("lock"))?;
    lock_file.lock()?;

    let completion_marker = folder.join("complete");
    if !completion_marker.exists() {
        install(&folder)?;
        File::create(completion_marker)?;
    }
    Ok(folder)
}

/// Returns `XDG_CACHE_HOME` if it is an absolute path, and otherwise `~/.cache`.
fn user_cache_folder() -> Result<PathBuf> {
    if let Some(folder) = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from)
        && folder.is_absolute()
    {
        return Ok(folder);
    }
    let home = std::env::home_dir().context("set HOME or XDG_CACHE_HOME, for the build tools")?;
    Ok(home.join(".cache"))
}
