//! Reads the configuration key `spool`, which both the main file and each sink may have.
//!
//! A spool is the folder in which a sink's messages wait on disk while they can't be delivered. The main file is the
//! agent's top-level configuration file.

use std::path::PathBuf;

use ccrt_config::{ByteSize, ConfigError, ConfigNode, ConfigValue, FilePath, FromNode};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

const DEFAULT_SPOOL_BYTES: usize = 1 << 30;
const MIN_BUFFER_BYTES: usize = 4 << 10;

/// The settings for every sink's spool, from the agent's top-level configuration file. A sink's own configuration key
/// `spool` overrides them.
#[derive(Clone, Debug, Default)]
pub struct SpoolDefaults {
    /// The folder that holds one folder for each sink. With `None`, a sink has a spool only if the configuration key
    /// `spool.directory` is set.
    pub directory: Option<PathBuf>,
    /// The value of the main file's key `spool`, if it has that key.
    pub options: Option<ConfigNode>,
}

/// Returns the schema of the main file's key `spool`.
pub fn spool_schema(generator: &mut SchemaGenerator) -> Schema {
    ccrt_config::schema::of::<SpoolSetting>(generator)
}

/// The size limit of a queue or a spool in bytes, from the configuration key `queue_size` or `max_size`. Reading it
/// refuses a size below 4 KiB.
#[derive(Clone, Copy)]
pub(crate) struct BufferSize(pub(crate) usize);

impl FromNode for BufferSize {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let ByteSize(bytes) = node.get()?;
        if bytes < MIN_BUFFER_BYTES {
            return Err(node.expected("a size of at least \"4KiB\""));
        }
        Ok(Self(bytes))
    }
}

ccrt_config::config_field!(BufferSize, |generator| generator.subschema_for::<ByteSize>());

/// The options of a spool, as written in the configuration file. A spool is where messages wait on disk during an
/// outage.
#[derive(Default, Deserialize, JsonSchema)]
struct RawSpoolConfig {
    /// The folder that holds one folder for each sink. The default is `spool` in the state directory.
    directory: Option<FilePath>,
    /// The most that the files of one sink's spool may take. The default is 1GiB, and the least is 4KiB.
    max_size: Option<BufferSize>,
}

/// The choice whether there is a spool, with its options. It is read from the configuration key `spool`: `true`,
/// `false`, or an object, which counts as `true`.
pub(crate) struct SpoolSetting {
    is_enabled: bool,
    raw_config: RawSpoolConfig,
}

impl FromNode for SpoolSetting {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.value() {
            ConfigValue::Bool(is_enabled) => {
                Ok(Self { is_enabled: *is_enabled, raw_config: RawSpoolConfig::default() })
            }
            ConfigValue::Object(_) => Ok(Self { is_enabled: true, raw_config: node.deserialize()? }),
            _ => Err(node.expected(r#"true, false, or an object such as {"max_size": "4GiB"}"#)),
        }
    }
}

ccrt_config::config_field!(SpoolSetting, |generator| json_schema!({
    "anyOf": [{"type": "boolean"}, generator.subschema_for::<RawSpoolConfig>()],
}));

/// The place and size of one sink's spool: the checked form of [`RawSpoolConfig`], with the defaults applied.
#[derive(Clone)]
pub(crate) struct SpoolOptions {
    /// The sink's own folder.
    pub(crate) folder: PathBuf,
    pub(crate) max_bytes: usize,
}

impl SpoolOptions {
    /// Overrides the main file's `spool` by the sink's own, key by key. Returns `None` if the sink gets no spool.
    ///
    /// `is_on_by_default` depends on the sink's type. The main file can only switch that default off.
    pub(crate) fn resolve(
        sink_name: &str,
        own_setting: Option<&ConfigNode>,
        is_on_by_default: bool,
        defaults: &SpoolDefaults,
    ) -> Result<Option<Self>, ConfigError> {
        let main = match &defaults.options {
            Some(node) => SpoolSetting::from_node(node)?,
            None => SpoolSetting { is_enabled: true, raw_config: RawSpoolConfig::default() },
        };
        let own = match own_setting {
            Some(node) => SpoolSetting::from_node(node)?,
            None => {
                SpoolSetting { is_enabled: is_on_by_default && main.is_enabled, raw_config: RawSpoolConfig::default() }
            }
        };
        if !own.is_enabled {
            return Ok(None);
        }

        let configured_directory = own.raw_config.directory.or(main.raw_config.directory).map(|path| path.0);
        let Some(directory) = configured_directory.or_else(|| defaults.directory.clone()) else {
            tracing::warn!("sink {sink_name}: there is no \"state_directory\" for its spool, so it has only its queue");
            return Ok(None);
        };
        Ok(Some(Self {
            folder: directory.join(ccrt_system::escape_file_name(sink_name)),
            max_bytes: own.raw_config.max_size.or(main.raw_config.max_size).map_or(DEFAULT_SPOOL_BYTES, |size| size.0),
        }))
    }
}
