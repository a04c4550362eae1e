//! `/proc/diskstats`: what each block device has done since the previous round.

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_system::Host;

use crate::counter::counts;
use crate::files::read_text;
use crate::meters::{Measure, Meters};
use crate::metrics::NODE;
use crate::{CollectError, Collector, CollectorRound};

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
    meters: Meters,
    excluded: Vec<String>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let measures = COLUMNS.into_iter().enumerate().map(|(column, name)| {
        let form = if column == IN_FLIGHT { Measure::total } else { Measure::difference };
        form(name, column..column + 1)
    });
    Ok(Box::new(Iostat {
        path: host.path("/proc/diskstats"),
        meters: Meters::read(options, ("IOstatCollector", "Disk"), "io_", measures)?,
        excluded: options.or_default("exclude_devices")?,
    }))
}

impl Collector for Iostat {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut pass = self.meters.begin(round);
        let is_wanted = |name: &&str| !name.contains("loop") && !self.excluded.iter().any(|excluded| excluded == name);
        for mut words in read_text(&self.path)?.lines().map(str::split_ascii_whitespace) {
            if let Some(device) = words.nth(2).filter(is_wanted) {
                pass.report(device, &[NODE, ("device", device)], &counts::<{ COLUMNS.len() }>(words));
            }
        }
        Ok(())
    }
}
