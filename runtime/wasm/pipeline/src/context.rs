//! Describes the process and its node to the code that hosts guests (running WebAssembly modules).

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_system::Host;

/// The facts about the process and its node that are needed to compile and run modules. They come from the command line
/// and the environment, and the module registry keeps them.
#[derive(Clone, Debug)]
pub struct ProcessContext {
    /// The node, or a folder that stands for one.
    pub host: Arc<Host>,
    /// The program that compiles modules in a child process, which is normally this binary.
    pub compiler: PathBuf,
    /// The folder for the cache of compiled modules, and with `keeps_state` for guests' state and uploads. With `None`,
    /// nothing is kept on disk and every start compiles anew.
    pub state_directory: Option<PathBuf>,
    /// True if guests' state and uploads are kept in `state_directory` too, and false if only in memory.
    pub keeps_state: bool,
}

impl ProcessContext {
    /// Returns the folder `name` in the state directory, or `None` if nothing is kept on disk.
    pub fn state_folder(&self, name: &str) -> Option<PathBuf> {
        if !self.keeps_state {
            return None;
        }
        Some(self.state_directory.as_ref()?.join(name))
    }
}
