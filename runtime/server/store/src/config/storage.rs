//! Reads those keys of the section `metric-store` that become [`StoreOptions`].
//!
//! A *checkpoint* saves the samples in memory as *snapshots*, one file for each host, so that the log of writes can be
//! truncated. cc-metric-store is the ClusterCockpit program that this store replaces.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use ccrt_config::{
    ByteSize, ConfigError, ConfigNode, ConfigValue, CountOrDefault, DurationOrDefault, FilePath, FromNode, NoEffect,
    NonEmpty, ObjectReader, Parsed,
};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

use crate::options::{CLEANUPS_PER_RETENTION, CheckpointFormat, StoreOptions, StoredMetric};

/// The advice in the warning about cc-metric-store's key `debug`, which is about Go's runtime.
pub(super) const DEBUG_KEY_ADVICE: &str = "/api/status and /api/debug show the store's state";

const DEFAULT_DIRECTORY: &str = "./var/checkpoints";
const MAX_WORKERS: usize = 256;
const MIN_MEMORY_CAP_BYTES: usize = 64 << 10;

/// The options for where the store keeps samples, for how long, and within which limits, as written in the section
/// `metric-store` of the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RawStorageConfig {
    /// The age at which samples are evicted from memory. The default is 48h.
    #[serde(default)]
    retention_in_memory: DurationOrDefault,
    /// The data directory and its files.
    checkpoints: Option<RawCheckpointConfig>,
    /// The treatment of the samples that are evicted from memory. By default they are deleted.
    cleanup: Option<RawCleanupConfig>,
    /// The longest time between checkpoints. The default is 12h. A large log brings a checkpoint forward.
    #[serde(default)]
    checkpoint_interval: DurationOrDefault,
    /// The memory for series and samples, as a number of gigabytes or a size such as "512MiB". At the cap, the oldest
    /// samples are evicted early. The default is 0, which means no cap.
    memory_cap: Option<MemoryCap>,
    /// The number of threads that read and write snapshots. The default is half the cores plus one, up to 10.
    #[serde(default)]
    num_workers: CountOrDefault,
    /// The longest time by which a timestamp may be ahead of the clock. The default is 24h. Once half of
    /// `memory-cap` is used, at most ten minutes are allowed.
    #[serde(default)]
    max_future: DurationOrDefault,
    /// The most values in one reply. One series may span a sixteenth of this. The default is 32000000.
    #[serde(default)]
    max_query_values: CountOrDefault,
    /// cc-metric-store's options for debugging Go's runtime, which have no effect.
    #[serde(default)]
    debug: NoEffect,
}

/// The options for the data directory and its files, as written in the configuration file.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RawCheckpointConfig {
    /// The older spelling of `checkpoint-interval`. It is ignored if `checkpoint-interval` is given.
    #[serde(default)]
    interval: DurationOrDefault,
    /// A duration that has no effect, because a start restores all that the snapshots hold.
    #[serde(default, rename = "restore")]
    _restore: DurationOrDefault,
    /// The data directory, which only one store can use at a time. The default is ./var/checkpoints.
    #[serde(default)]
    directory: NonEmpty<FilePath>,
    /// Either "wal", which is the default, or "json". With "json", each checkpoint also rewrites the files
    /// `CLUSTER/HOST/*.json` for cc-metric-store.
    #[serde(default)]
    file_format: NonEmpty<Parsed<CheckpointFormat>>,
    /// A checkpoint comes early once the log has more than this many bytes for each host. With the default of 0,
    /// a checkpoint comes early only once the log exceeds both 256 MiB and the samples' memory.
    max_wal_size: Option<ByteSize>,
}

/// The options for archiving or deleting the samples that are evicted from memory, as written in the configuration
/// file.
#[derive(Deserialize, JsonSchema)]
struct RawCleanupConfig {
    /// The whole section, for errors to point to.
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    /// The choice between archiving and deleting the samples. The default is "delete".
    #[serde(default)]
    mode: NonEmpty<CleanupMode>,
    /// The folder for the archive's Parquet files, which the mode "archive" requires.
    #[serde(default)]
    #[schemars(with = "Option<String>")]
    directory: NonEmpty<ConfigNode>,
    /// The time between clean-ups. The default is a quarter of the retention.
    #[serde(default)]
    interval: DurationOrDefault,
}

/// The choice between archiving and deleting the samples that are evicted from memory.
#[derive(Deserialize, JsonSchema)]
#[serde(rename = "mode", rename_all = "lowercase")]
enum CleanupMode {
    /// The samples move to Parquet files, which queries read too.
    Archive,
    /// The samples are lost.
    Delete,
}

/// The most bytes that series and samples may take, from the configuration key `memory-cap`. `usize::MAX` means that
/// there is no cap.
struct MemoryCap(usize);

impl FromNode for MemoryCap {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match gigabytes_or_size(node) {
            Some(0) => Ok(Self(usize::MAX)),
            Some(bytes) if bytes >= MIN_MEMORY_CAP_BYTES => Ok(Self(bytes)),
            _ => Err(node.expected("a number of gigabytes, or a size of at least \"64KiB\"")),
        }
    }
}

ccrt_config::config_field!(MemoryCap, |_| json_schema!({"type": ["number", "string"], "examples": [100, "512MiB"]}));

/// Returns the bytes of a size with a unit, or of a bare number of gigabytes. Returns `None` for any other value.
fn gigabytes_or_size(node: &ConfigNode) -> Option<usize> {
    if let ConfigValue::Number(text) | ConfigValue::Text(text) = node.value()
        && let Ok(gigabytes) = text.trim().parse::<f64>()
    {
        return if gigabytes >= 0.0 { Some((gigabytes * 1e9) as usize) } else { None };
    }
    let ByteSize(bytes) = node.get().ok()?;
    Some(bytes)
}

impl RawCleanupConfig {
    /// Returns the folder of the archive, or `None` if old samples are deleted.
    fn archive_folder(&self) -> Result<Option<PathBuf>, ConfigError> {
        match (&self.mode.0, &self.directory.0) {
            (Some(CleanupMode::Archive), Some(directory)) => Ok(Some(directory.deserialize::<FilePath>()?.0)),
            (Some(CleanupMode::Archive), None) => Err(self.node.error("an archive needs a \"directory\"")),
            (None, Some(directory)) => {
                directory.warn(directory.key_error(r#"without "mode": "archive", old samples are deleted"#));
                Ok(None)
            }
            (Some(CleanupMode::Delete), _) | (None, None) => Ok(None),
        }
    }
}

impl StoreOptions {
    /// Reads the section `metric-store`, apart from its subscriptions and rules.
    pub fn read(section: &mut ObjectReader<'_>, metrics: BTreeMap<String, StoredMetric>) -> Result<Self, ConfigError> {
        let raw_config: RawStorageConfig = section.read()?;
        let mut options = Self::new(Path::new(DEFAULT_DIRECTORY), metrics);

        let checkpoints = raw_config.checkpoints.unwrap_or_default();
        options.checkpoint_interval =
            raw_config.checkpoint_interval.or(checkpoints.interval.or(options.checkpoint_interval));
        if let Some(FilePath(directory)) = checkpoints.directory.0 {
            options.directory = directory;
        }
        if let Some(Parsed(format)) = checkpoints.file_format.0 {
            options.file_format = format;
        }
        if let Some(ByteSize(bytes)) = checkpoints.max_wal_size
            && bytes > 0
        {
            options.max_log_bytes_per_host = Some(bytes);
        }

        options.retention = raw_config.retention_in_memory.or(options.retention);
        options.cleanup_interval = options.retention / CLEANUPS_PER_RETENTION;
        if let Some(cleanup) = raw_config.cleanup {
            options.archive = cleanup.archive_folder()?;
            options.cleanup_interval = cleanup.interval.or(options.cleanup_interval);
        }

        if let Some(MemoryCap(bytes)) = raw_config.memory_cap {
            options.memory_cap = bytes;
        }
        options.workers = raw_config.num_workers.or(options.workers).min(MAX_WORKERS);
        options.max_future = raw_config.max_future.or(options.max_future);
        options.max_query_values = raw_config.max_query_values.or(options.max_query_values);

        raw_config.debug.warn(DEBUG_KEY_ADVICE);
        Ok(options)
    }
}
