//! One version of a module, ready to start.

use ccrt_api::Release;
use ccrt_config::ConfigNode;
use ccrt_sandbox::Module;

/// One version of a module: its compiled code, and the configuration to start it with. A deployment (the holder of a
/// module's versions) hands this to each place that must run the version.
#[derive(Clone)]
pub(crate) struct ModuleVersion {
    pub(crate) module: Module,
    pub(crate) config: ConfigNode,
    /// The upload that this version comes from. `None` means the module that the configuration names.
    pub(crate) release: Option<Release>,
}
