//! What the operator says about one guest.

use std::time::Duration;

use ccrt_capabilities::Grants;
use ccrt_config::{ByteSize, ConfigError, ConfigNode, FromNode, ObjectReader, choose};

use crate::HostContext;

/// How to run a module.
#[derive(Clone)]
pub struct GuestSettings {
    /// For the log.
    pub name: String,
    /// What the guest gets at start, and where its complaints point to.
    pub config: ConfigNode,
    /// What it may use.
    pub limits: GuestLimits,
    /// What becomes of a message that it fails on.
    pub on_error: OnError,
    /// What it may reach.
    pub grants: Grants,
    /// What is there to be reached.
    pub world: HostContext,
}

impl GuestSettings {
    /// The default settings, with this configuration.
    pub fn new(name: &str, config: ConfigNode) -> Self {
        let (limits, on_error, grants, world) = Default::default();
        Self { name: name.to_owned(), config, limits, on_error, grants, world }
    }

    /// Reads `config`, `limits`, `on_error` and `grants` of a module's entry.
    pub fn read(name: &str, entry: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let config = entry.child("config").cloned().unwrap_or_else(|| entry.node().empty_object());
        Ok(Self {
            limits: entry.or_default("limits")?,
            on_error: entry.or_default("on_error")?,
            grants: entry.or_default("grants")?,
            ..Self::new(name, config)
        })
    }
}

/// What a guest may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GuestLimits {
    /// Bytes in all its memories and tables.
    pub memory: usize,
    /// Wall time per call, host calls included. Without one, the kind of guest sets it.
    pub call: Option<Duration>,
    /// Bytes that one call may return, and that it may add to one batch.
    pub output: usize,
    /// Bytes in one file, reply or command's output.
    pub input: usize,
    /// Series that it may declare or derive, beyond a few for each series that it is sent.
    pub series: usize,
}

impl Default for GuestLimits {
    fn default() -> Self {
        Self { memory: 128 << 20, call: None, output: 16 << 20, input: 8 << 20, series: 100_000 }
    }
}

impl FromNode for GuestLimits {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let mut table = node.table()?;
        let default = Self::default();
        let mut size = |key| match table.child(key) {
            Some(node) if node.get::<ByteSize>()?.0 < 64 << 10 => Err(node.expected("a size of at least \"64KiB\"")),
            node => Ok(node.map(ConfigNode::get::<ByteSize>).transpose()?.map(|size| size.0)),
        };
        let memory = size("memory")?.unwrap_or(default.memory);
        let output = size("output")?.unwrap_or(default.output);
        let input = size("input")?.unwrap_or(default.input);
        let call = table.child("call").map(ConfigNode::positive_duration).transpose()?;
        let series = table.optional("series")?.unwrap_or(default.series);
        table.finish();
        Ok(Self { memory, call, output, input, series })
    }
}

/// What becomes of a message that a guest fails on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnError {
    /// It goes on unchanged.
    #[default]
    Pass,
    /// It is dropped.
    Drop,
}

impl FromNode for OnError {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let choices = [("pass", Self::Pass), ("drop", Self::Drop)];
        choose("policy", &node.get::<String>()?, &choices).copied().map_err(|message| node.problem(message))
    }
}
