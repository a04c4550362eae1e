//! What the process's environment says.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ccrt_pipeline::ProcessContext;
use ccrt_system::Host;

/// `root` holds `/proc` and `/sys`.
pub(crate) fn surroundings(root: Option<&Path>) -> ProcessContext {
    // This stays the running program even after an upgrade has replaced its file.
    let compiler = "/proc/self/exe".into();
    ProcessContext {
        host: Arc::new(root.map_or_else(Host::default, Host::new)),
        compiler,
        state_directory: state_directory(),
        keeps_state: false,
    }
}

fn variable(name: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os(name)?).next().filter(|path| path.is_absolute())
}

/// For an agent that gives up root, whose home it then can't enter.
pub(crate) fn service_state_directory() -> PathBuf {
    variable("STATE_DIRECTORY").unwrap_or_else(|| "/var/lib/ccrt".into())
}

/// systemd's, or else XDG's.
fn state_directory() -> Option<PathBuf> {
    let xdg = || variable("XDG_STATE_HOME").or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    variable("STATE_DIRECTORY").or_else(|| Some(xdg()?.join("ccrt")))
}
