//! Builds the [`ProcessContext`], in which guests (WebAssembly modules) are loaded, from the process's environment.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ccrt_pipeline::ProcessContext;
use ccrt_system::Host;

/// Returns a context in which guests keep no state on disk. `root` holds `/proc` and `/sys`, and `None` means `/`.
pub(crate) fn process_context(root: Option<&Path>) -> ProcessContext {
    let host = match root {
        Some(root) => Host::new(root),
        None => Host::default(),
    };
    ProcessContext {
        host: Arc::new(host),
        // This path stays the running program even after an upgrade has replaced its file.
        compiler: "/proc/self/exe".into(),
        state_directory: default_state_directory(),
        keeps_state: false,
    }
}

/// Returns the context for a metric store's rules, whose guests keep their state across restarts.
#[cfg(feature = "store")]
pub(crate) fn stateful_process_context() -> ProcessContext {
    ProcessContext { keeps_state: true, ..process_context(None) }
}

/// Returns the state directory for an agent that gives up root, and then can't enter root's home.
pub(crate) fn service_state_directory() -> PathBuf {
    path_from_environment("STATE_DIRECTORY").unwrap_or_else(|| "/var/lib/ccrt".into())
}

/// Returns systemd's state directory, or else XDG's. `None` means that the user has no home either.
fn default_state_directory() -> Option<PathBuf> {
    if let Some(folder) = path_from_environment("STATE_DIRECTORY") {
        return Some(folder);
    }
    let state_home = match path_from_environment("XDG_STATE_HOME") {
        Some(folder) => folder,
        None => std::env::home_dir()?.join(".local/state"),
    };
    Some(state_home.join("ccrt"))
}

/// Returns the first path in an environment variable, or `None` if that is missing or relative.
fn path_from_environment(variable: &str) -> Option<PathBuf> {
    let paths = std::env::var_os(variable)?;
    std::env::split_paths(&paths).next().filter(|path| path.is_absolute())
}
