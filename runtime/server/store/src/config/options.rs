//! The sections `metrics` and `metric-store`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use ccrt_config::{ByteSize, ConfigError, ConfigNode, ConfigValue, ObjectReader, choose};

use super::ignore_debugging;
use crate::memory::MAX_STEP;

const HOUR: Duration = Duration::from_secs(3600);

/// A series needs about this much for its open chunk and its names, however little history it has.
const LEAST_SERIES_BYTES: usize = 4 << 10;

const CLEANUPS_PER_RETENTION: u32 = 4;

/// How the series below a level are combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregation {
    /// They can't be.
    None,
    /// Their sum.
    Sum,
    /// Their mean.
    Average,
}

/// A metric that is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredMetric {
    /// Seconds between its samples, from one to a year's.
    pub frequency: i64,
    /// How its series are combined.
    pub aggregation: Aggregation,
}

/// The forms of the reference's checkpoints.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckpointFormat {
    /// Binary snapshots and a log.
    Wal,
    /// JSON.
    Json,
}

impl FromStr for CheckpointFormat {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        choose("format", name, &[("wal", Self::Wal), ("json", Self::Json)]).copied()
    }
}

/// What a [`MetricStore`](crate::MetricStore) keeps, where, and for how long.
#[derive(Clone, Debug)]
pub struct StoreOptions {
    /// By name. Others aren't stored.
    pub metrics: BTreeMap<String, StoredMetric>,
    /// The data directory.
    pub directory: PathBuf,
    /// With JSON, each checkpoint writes the reference's JSON files too.
    pub file_format: CheckpointFormat,
    /// The longest time between checkpoints.
    pub checkpoint_interval: Duration,
    /// A log that is larger than this for each host brings the next checkpoint forward.
    pub max_log_bytes_per_host: Option<usize>,
    /// How long samples stay in memory.
    pub retention: Duration,
    /// In bytes.
    pub memory_cap: usize,
    /// Where samples go from memory. Without one, they are deleted.
    pub archive: Option<PathBuf>,
    /// How often the retention is applied.
    pub cleanup_interval: Duration,
    /// Threads that read and write snapshots.
    pub workers: usize,
    /// How far a timestamp may be ahead of the clock.
    pub max_future: Duration,
    /// The most values in one reply.
    pub max_query_values: usize,
}

impl StoreOptions {
    /// The defaults: two days in memory, no cap and no archive.
    pub fn new(directory: &Path, metrics: impl IntoIterator<Item = (String, StoredMetric)>) -> Self {
        let retention = 48 * HOUR;
        Self {
            metrics: metrics.into_iter().collect(),
            directory: directory.into(),
            file_format: CheckpointFormat::Wal,
            checkpoint_interval: 12 * HOUR,
            max_log_bytes_per_host: None,
            retention,
            memory_cap: usize::MAX,
            archive: None,
            cleanup_interval: retention / CLEANUPS_PER_RETENTION,
            workers: (std::thread::available_parallelism().map_or(1, usize::from) / 2 + 1).min(10),
            max_future: 24 * HOUR,
            max_query_values: 32_000_000,
        }
    }

    /// Reads the section `metric-store`, apart from its subscriptions and rules.
    pub fn read(section: &mut ObjectReader<'_>, metrics: BTreeMap<String, StoredMetric>) -> Result<Self, ConfigError> {
        let defaults = Self::new(Path::new("./var/checkpoints"), metrics);
        let retention = section.time_limit("retention-in-memory", defaults.retention)?;
        let checkpoints = section.section("checkpoints");
        let cleanup = section.section("cleanup");
        let mut checkpoints = checkpoints.table()?;
        let mut cleanup = cleanup.table()?;
        let older_interval = checkpoints.time_limit("interval", defaults.checkpoint_interval)?;
        // All that the snapshots hold is restored.
        checkpoints.time_limit("restore", retention)?;
        let options = Self {
            directory: checkpoints.given("directory").map_or(Ok(defaults.directory), ConfigNode::get)?,
            file_format: checkpoints.parsed("file-format")?.unwrap_or(defaults.file_format),
            checkpoint_interval: section.time_limit("checkpoint-interval", older_interval)?,
            max_log_bytes_per_host: checkpoints
                .optional("max-wal-size")?
                .map(|ByteSize(bytes)| bytes)
                .filter(|&bytes| bytes > 0),
            retention,
            memory_cap: section.child("memory-cap").map_or(Ok(defaults.memory_cap), read_cap)?,
            archive: read_archive(&mut cleanup)?,
            cleanup_interval: cleanup.time_limit("interval", retention / CLEANUPS_PER_RETENTION)?,
            workers: section.count("num-workers", defaults.workers)?.min(256),
            max_future: section.time_limit("max-future", defaults.max_future)?,
            max_query_values: section.count("max-query-values", defaults.max_query_values)?,
            metrics: defaults.metrics,
        };
        ignore_debugging(section);
        checkpoints.finish();
        cleanup.finish();
        Ok(options)
    }

    pub(crate) fn frequency(&self, metric: &str) -> Option<i64> {
        self.metrics.get(metric).map(|metric| metric.frequency)
    }

    /// Bounded, so that a flood of new series can't push out all history.
    pub(crate) fn max_series(&self) -> usize {
        self.memory_cap / LEAST_SERIES_BYTES
    }

    /// Our files are in a folder that no cluster can have. The reference starts beside it, provided
    /// that it holds only folders, and those no `.json` or `.bin`.
    pub(crate) fn own_path(&self, name: &str) -> PathBuf {
        self.directory.join(".ccrt").join(name)
    }
}

/// A number counts gigabytes, and zero stands for no cap.
fn read_cap(node: &ConfigNode) -> Result<usize, ConfigError> {
    let bytes = match node.json() {
        ConfigValue::Number(text) | ConfigValue::Text(text) if let Ok(gigabytes) = text.trim().parse::<f64>() => {
            (gigabytes >= 0.0).then_some((gigabytes * 1e9) as usize)
        }
        _ => node.get().ok().map(|ByteSize(bytes)| bytes),
    };
    match bytes {
        Some(0) => Ok(usize::MAX),
        Some(bytes) if bytes >= 64 << 10 => Ok(bytes),
        _ => Err(node.expected("a number of gigabytes, or a size of at least \"64KiB\"")),
    }
}

fn read_archive(cleanup: &mut ObjectReader<'_>) -> Result<Option<PathBuf>, ConfigError> {
    let mode = cleanup.given("mode");
    let directory = cleanup.given("directory");
    let Some(mode) = mode else {
        directory.inspect(|node| node.warn(node.key_problem(r#"without "mode": "archive", old samples are deleted"#)));
        return Ok(None);
    };
    match choose("mode", &mode.get::<String>()?, &[("archive", true), ("delete", false)])
        .map_err(|why| mode.problem(why))?
    {
        true => directory.ok_or_else(|| cleanup.node().problem("an archive needs a \"directory\""))?.get().map(Some),
        false => Ok(None),
    }
}

pub(super) fn read_metrics(section: &ConfigNode) -> Result<BTreeMap<String, StoredMetric>, ConfigError> {
    let read = |(name, entry): &(String, ConfigNode)| {
        if !(1..=255).contains(&name.len()) {
            return Err(entry.key_problem("a metric's name has 1 to 255 bytes"));
        }
        let mut keys = entry.table()?;
        let frequency: ConfigNode = keys.required("frequency")?;
        let seconds = frequency.get::<usize>().ok().and_then(|seconds| seconds.try_into().ok());
        let seconds = seconds.filter(|seconds| (1..=MAX_STEP).contains(seconds));
        let choices = [("sum", Aggregation::Sum), ("avg", Aggregation::Average), ("nil", Aggregation::None)];
        let aggregation = match keys.given("aggregation") {
            Some(node) => *choose("aggregation", &node.get::<String>()?, &choices).map_err(|why| node.problem(why))?,
            None => Aggregation::None,
        };
        keys.finish();
        Ok((
            name.clone(),
            StoredMetric { frequency: seconds.ok_or_else(|| frequency.expected("seconds, 1 or more"))?, aggregation },
        ))
    };
    section.entries()?.iter().map(read).collect()
}
