//! Locates the repository's folders, and the programs that its tests start.

use std::ffi::OsString;
use std::path::PathBuf;

/// Returns the top folder of the checkout. Cargo names the folder at run time, so a cached xtask
/// binary works for any checkout.
pub(crate) fn repository_root() -> PathBuf {
    let xtask_folder = match std::env::var_os("CARGO_MANIFEST_DIR") {
        Some(folder) => PathBuf::from(folder),
        None => PathBuf::from(env!("CARGO_MANIFEST_DIR")),
    };
    // The crate is in `runtime/xtask`, two levels below the top.
    xtask_folder.ancestors().nth(2).unwrap_or(&xtask_folder).to_owned()
}

/// Returns the folder where Cargo puts the runtime's build results.
pub(crate) fn target_directory() -> PathBuf {
    let folder = std::env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into());
    repository_root().join(folder)
}

/// Returns the folders of the two Cargo workspaces: the runtime's and the guests'.
pub(crate) fn workspaces() -> [PathBuf; 2] {
    [repository_root(), repository_root().join("guests")]
}

/// Returns `PATH`, extended by the folders where Debian installs servers.
pub(crate) fn search_path() -> OsString {
    let mut path = std::env::var_os("PATH").unwrap_or_default();
    path.push(":/usr/sbin:/sbin");
    path
}
