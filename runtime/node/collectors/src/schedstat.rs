//! `/proc/schedstat`: how many tasks ran on, or waited for, each hardware thread.

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_system::Host;

use crate::counter::counts;
use crate::files::read_text;
use crate::meters::{Measure, Meters};
use crate::{CollectError, Collector, CollectorRound};

/// The column of the nanoseconds spent running. Those spent waiting follow.
const RUNNING: usize = 6;

struct Schedstat {
    path: PathBuf,
    meters: Meters,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let load = Measure::rate("cpu_load_core", 0..2).per_nanosecond();
    let meters = Meters::read(options, ("SchedstatCollector", "SCHEDSTAT"), "", [load])?;
    Ok(Box::new(Schedstat { path: host.path("/proc/schedstat"), meters }))
}

impl Collector for Schedstat {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut pass = self.meters.begin(round);
        for (id, line) in read_text(&self.path)?.lines().filter_map(|line| line.strip_prefix("cpu")?.split_once(' ')) {
            let times = counts::<2>(line.split_ascii_whitespace().skip(RUNNING));
            pass.report(id, &[("type", "hwthread"), ("type-id", id)], &times);
        }
        if pass.is_empty() { Err(CollectError::in_file(&self.path, "there is no line for a CPU")) } else { Ok(()) }
    }
}
