//! Reads the agent's configuration files, and lists the types of sink that they may name.

use std::path::PathBuf;

use ccrt_config::{ConfigError, ConfigNode, ConfigWarnings, read_main_files};
use ccrt_sinks::SinkRegistry;

const DEFAULT_CONFIG: &str = include_str!("../../../configs/default.json");

/// Reads the agent's main files into one tree. Without any file, this reads the built-in configuration.
pub(crate) fn read_agent_files(files: &[PathBuf], warnings: &ConfigWarnings) -> Result<ConfigNode, ConfigError> {
    if files.is_empty() {
        ConfigNode::parse("default.json", DEFAULT_CONFIG, warnings)
    } else {
        read_main_files(files, warnings)
    }
}

/// Returns the types of sink that this build has.
#[cfg(feature = "store")]
pub(crate) fn sink_registry() -> SinkRegistry {
    let context = crate::process_context::stateful_process_context();
    let mut registry = SinkRegistry::default();
    registry.add_local("store", crate::store_sink::StoreSinkType { context });
    registry
}

/// Returns the types of sink that this build has.
#[cfg(not(feature = "store"))]
pub(crate) fn sink_registry() -> SinkRegistry {
    SinkRegistry::default()
}
