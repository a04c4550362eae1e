//! The collector `iostat`, which reports what each block device has done since the previous round.
//!
//! A round is one call of the collector.

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, Located};
use ccrt_system::Host;
use procfs::DiskStat;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter_metrics::{CounterMetric, CounterReporter};
use crate::error::CollectError;
use crate::files::{parse_counts, read_text};
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

/// The metric of each count in a line of `/proc/diskstats`. Older kernels have only the first eleven or fifteen.
const COLUMN_METRICS: [&str; 17] = [
    "io_reads",
    "io_reads_merged",
    "io_read_sectors",
    "io_read_ms",
    "io_writes",
    "io_writes_merged",
    "io_writes_sectors",
    "io_writes_ms",
    "io_ioops",
    "io_ioops_ms",
    "io_ioops_weighted_ms",
    "io_discards",
    "io_discards_merged",
    "io_discards_sectors",
    "io_discards_ms",
    "io_flushes",
    "io_flushes_ms",
];

/// The column of the requests in flight, which is the only one that isn't a counter.
const IN_FLIGHT_COLUMN: usize = 8;

/// The position of the device's name among a line's words. The major and minor numbers precede it.
const NAME_WORD: usize = 2;

/// The options of the collector `iostat`, as written in the configuration file.
///
/// The collector reports the columns of `/proc/diskstats` as differences, for each block device but loop devices.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct IostatConfig {
    /// The names of the metrics to leave out. A name may lack the prefix `io_`.
    exclude_metrics: Vec<Located<String>>,
    /// The block devices to leave out, such as `sda`.
    exclude_devices: Vec<String>,
}

impl NativeCollectorConfig for IostatConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let mut metrics = Vec::new();
        for (column, name) in COLUMN_METRICS.into_iter().enumerate() {
            if column == IN_FLIGHT_COLUMN {
                metrics.push(CounterMetric::total(name, column..column + 1));
            } else {
                metrics.push(CounterMetric::difference(name, column..column + 1));
            }
        }
        let factory = SeriesFactory::new("IOstatCollector", "Disk");
        Ok(Box::new(IostatCollector {
            path: host.path("/proc/diskstats"),
            counters: CounterReporter::new(factory, metrics, &self.exclude_metrics, "io_"),
            excluded_devices: self.exclude_devices,
        }))
    }
}

/// The collector that reads `/proc/diskstats`.
struct IostatCollector {
    path: PathBuf,
    counters: CounterReporter,
    excluded_devices: Vec<String>,
}

impl Collector for IostatCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut report = self.counters.begin(round);
        for line in read_text(&self.path)?.lines() {
            let Some(device) = line.split_ascii_whitespace().nth(NAME_WORD) else { continue };
            if device.contains("loop") || self.excluded_devices.iter().any(|excluded| excluded == device) {
                continue;
            }
            report.add_device(device, &[NODE_TAG, ("device", device)], &parse_readings(line));
        }
        Ok(())
    }
}

/// Returns a line's counts in the order of [`COLUMN_METRICS`], with `None` for each that the line lacks.
fn parse_readings(line: &str) -> [Option<u64>; COLUMN_METRICS.len()] {
    let Ok(disk) = DiskStat::from_line(line) else {
        // procfs refuses the whole line if one of its first fourteen words is missing or malformed.
        // The other counts are still reported.
        return parse_counts(line.split_ascii_whitespace().skip(NAME_WORD + 1));
    };
    [
        Some(disk.reads),
        Some(disk.merged),
        Some(disk.sectors_read),
        Some(disk.time_reading),
        Some(disk.writes),
        Some(disk.writes_merged),
        Some(disk.sectors_written),
        Some(disk.time_writing),
        Some(disk.in_progress),
        Some(disk.time_in_progress),
        Some(disk.weighted_time_in_progress),
        disk.discards,
        disk.discards_merged,
        disk.sectors_discarded,
        disk.time_discarding,
        disk.flushes,
        disk.time_flushing,
    ]
}
