//! The levels of a node's topology that a metric can be about.

use ccrt_config::{ConfigError, ConfigNode, FromNode, choose, config_field};
use schemars::json_schema;

/// The level of a node's topology for which a metric is calculated. The levels are ordered from finest to coarsest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum LikwidScope {
    Hwthread,
    Core,
    MemoryDomain,
    Socket,
    Node,
}

impl LikwidScope {
    /// All scopes, in the order of their declaration.
    pub(super) const ALL: [Self; 5] = [Self::Hwthread, Self::Core, Self::MemoryDomain, Self::Socket, Self::Node];

    /// Returns the scope's name, which is the value of the tag `type`.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Hwthread => "hwthread",
            Self::Core => "core",
            Self::MemoryDomain => "memoryDomain",
            Self::Socket => "socket",
            Self::Node => "node",
        }
    }

    /// Returns each name that the options may use, with its scope. `cpu` is a second name for a hardware thread.
    fn choices() -> Vec<(&'static str, Self)> {
        Self::ALL.into_iter().map(|scope| (scope.name(), scope)).chain([("cpu", Self::Hwthread)]).collect()
    }
}

impl FromNode for LikwidScope {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        choose("type", &node.get::<String>()?, &Self::choices()).copied().map_err(|message| node.error(message))
    }
}

config_field!(LikwidScope, |_| {
    let names: Vec<_> = LikwidScope::choices().into_iter().map(|(name, _)| name).collect();
    json_schema!({"type": "string", "enum": names})
});
