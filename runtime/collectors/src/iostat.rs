//! `/proc/diskstats`: what each block device has done since the previous round.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use ccrt_config::{Problem, Table};
use ccrt_message::{Series, ValueType};
use ccrt_system::Host;

use crate::counter::{Counter, counts, signed};
use crate::devices::Devices;
use crate::metrics::{Metrics, NODE};
use crate::round::read_text;
use crate::{Collector, Failure, Round};

/// Older kernels have only the first eleven or fifteen.
const COLUMNS: [&str; 17] = [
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

/// The requests in flight: the one column that isn't a counter.
const IN_FLIGHT: usize = 8;

struct Iostat {
    path: PathBuf,
    metrics: Metrics,
    excluded: Vec<String>,
    devices: Devices<[(Counter, Option<Series>); COLUMNS.len()]>,
    previous: Option<Instant>,
}

pub(crate) fn configure(options: &mut Table<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, Problem> {
    Ok(Box::new(Iostat {
        path: host.path("/proc/diskstats"),
        metrics: Metrics::read(options, ("IOstatCollector", "Disk"), COLUMNS)?,
        excluded: options.or_default("exclude_devices")?,
        devices: Devices::default(),
        previous: None,
    }))
}

impl Collector for Iostat {
    fn collect(&mut self, round: &mut Round) -> Result<(), Failure> {
        let text = read_text(&self.path)?;
        round.seconds_since(&mut self.previous);
        for mut words in text.lines().map(str::split_ascii_whitespace) {
            let is_wanted =
                |name: &&str| !name.contains("loop") && !self.excluded.iter().any(|excluded| excluded == name);
            let Some(device) = words.nth(2).filter(is_wanted) else { continue };
            let column = |name| {
                (Counter::default(), self.metrics.series(name, ValueType::Int, &[NODE, ("device", device)], None))
            };
            let readings = counts::<{ COLUMNS.len() }>(words);
            self.devices.visit(
                device,
                || COLUMNS.map(column),
                |columns| {
                    for (index, ((counter, series), reading)) in columns.iter_mut().zip(readings).enumerate() {
                        let value = if index == IN_FLIGHT { reading } else { counter.advance(reading) };
                        value.inspect(|&count| round.push(series.as_ref(), signed(count)));
                    }
                },
            );
        }
        self.devices.end_round();
        Ok(())
    }
}
