//! The options of a store, with their defaults. The module `config` reads them from a file.
//!
//! A *checkpoint* saves the samples in memory as *snapshots*, one file for each host, so that the log of writes can be
//! truncated. cc-metric-store is the ClusterCockpit program that this store replaces.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use ccrt_config::choose;

/// The name of the threads that read and write the files of many hosts at once.
pub(crate) const FILE_THREAD_NAME: &str = "store-files";

/// The number of clean-ups within one retention, unless their interval is configured.
pub(crate) const CLEANUPS_PER_RETENTION: u32 = 4;

const HOUR: Duration = Duration::from_secs(3600);

/// The memory that a series needs for its newest, uncompressed values and its names, however little history it has.
const MIN_SERIES_BYTES: usize = 4 << 10;

/// The way in which a query combines several series of a metric, such as those of a host's cores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregation {
    /// The series can't be combined, and a query that selects several gets an error.
    None,
    /// The values of each time are added up.
    Sum,
    /// The values of each time are averaged.
    Average,
}

/// The checked settings of one metric that the store keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredMetric {
    /// The seconds between the metric's samples, from one second to a year. The name is cc-metric-store's.
    pub frequency: i64,
    /// The way in which queries combine the metric's series.
    pub aggregation: Aggregation,
}

/// The format in which samples are written for cc-metric-store to read, by an export or at each checkpoint. The store's
/// own snapshots and log are the same with either choice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckpointFormat {
    /// An export writes cc-metric-store's binary files and its write-ahead log. A checkpoint writes no extra files.
    Wal,
    /// An export writes cc-metric-store's JSON files. A checkpoint writes them too, in addition to the snapshots.
    Json,
}

impl FromStr for CheckpointFormat {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        choose("format", name, &[("wal", Self::Wal), ("json", Self::Json)]).copied()
    }
}

/// The checked options that say what a [`MetricStore`](crate::MetricStore) keeps, where, and for how long.
#[derive(Clone, Debug)]
pub struct StoreOptions {
    /// The metrics to store, by name. Samples of other metrics are counted and dropped.
    pub metrics: BTreeMap<String, StoredMetric>,
    /// The data directory, which holds the log and the snapshots.
    pub directory: PathBuf,
    /// The format for cc-metric-store. With [`CheckpointFormat::Json`], each checkpoint also writes its JSON files.
    pub file_format: CheckpointFormat,
    /// The longest time between checkpoints.
    pub checkpoint_interval: Duration,
    /// A checkpoint comes early once the log is larger than this, times the number of hosts. With
    /// `None`, only the built-in bound of the log applies.
    pub max_log_bytes_per_host: Option<usize>,
    /// The age at which samples are evicted from memory.
    pub retention: Duration,
    /// The bytes of memory that series and samples may take. `usize::MAX` means that there is no cap.
    pub memory_cap: usize,
    /// The folder of the Parquet archive, which takes the evicted samples. With `None`, they are deleted.
    pub archive: Option<PathBuf>,
    /// The time between clean-ups, which apply the retention.
    pub cleanup_interval: Duration,
    /// The number of threads that read and write snapshots.
    pub workers: usize,
    /// The longest time by which a sample may be ahead of the clock.
    pub max_future: Duration,
    /// The most values in one reply to a query.
    pub max_query_values: usize,
}

impl StoreOptions {
    /// Returns the default options: two days in memory, no cap and no archive.
    pub fn new(directory: &Path, metrics: impl IntoIterator<Item = (String, StoredMetric)>) -> Self {
        let retention = 48 * HOUR;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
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
            workers: (cores / 2 + 1).min(10),
            max_future: 24 * HOUR,
            max_query_values: 32_000_000,
        }
    }

    /// Returns the seconds between the samples of `metric`, or `None` if the metric isn't configured.
    pub(crate) fn frequency(&self, metric: &str) -> Option<i64> {
        self.metrics.get(metric).map(|metric| metric.frequency)
    }

    /// Returns the most series that the store takes, so that a flood of new series can't push out all history.
    pub(crate) fn max_series(&self) -> usize {
        self.memory_cap / MIN_SERIES_BYTES
    }

    /// Returns the path of `name` within `.ccrt`, the folder of the store's own files in the data directory.
    ///
    /// No cluster can have that name. cc-metric-store still starts on the same directory, provided that
    /// `.ccrt` holds only folders, and that those hold no `.json` or `.bin` file.
    pub(crate) fn own_path(&self, name: &str) -> PathBuf {
        self.directory.join(".ccrt").join(name)
    }
}
