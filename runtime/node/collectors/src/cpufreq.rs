//! `scaling_cur_freq`: the clock of each core, under the id of its first hardware thread.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::{Host, Hwthread};

use crate::files::read_number;
use crate::metrics::Metrics;
use crate::topology::Topology;
use crate::{CollectError, Collector, CollectorRound};

struct Cpufreq {
    host: Arc<Host>,
    metrics: Metrics,
    topology: Topology,
    cores: Vec<(PathBuf, Option<Series>)>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let metrics = Metrics::read(options, ("CPUFreqCollector", "CPU"), ["cpufreq"])?;
    Ok(Box::new(Cpufreq { host, metrics, topology: Topology::default(), cores: Vec::new() }))
}

impl Collector for Cpufreq {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        if let Some(hwthreads) = self.topology.changed(&self.host) {
            let core = |thread: &Hwthread| {
                let id = thread.id.to_string();
                let socket = thread.socket.to_string();
                let tags = [("type", "hwthread"), ("type-id", &id), ("package_id", &socket)];
                // The kernel counts kHz. Dashboards have that number, with this unit.
                let series = self.metrics.series("cpufreq", ValueType::Int, &tags, Some("Hz"));
                (self.host.path(format!("/sys/devices/system/cpu/cpu{id}/cpufreq/scaling_cur_freq")), series)
            };
            let mut seen = HashSet::new();
            self.cores = hwthreads.iter().filter(|thread| seen.insert(thread.core)).map(core).collect();
        }
        if self.cores.is_empty() {
            return Err(CollectError::in_file(&self.host.path("/sys/devices/system/cpu"), "there is no CPU"));
        }
        // One after the other, since each read may interrupt its core.
        CollectError::first(self.cores.iter().map(|(path, series)| {
            read_number(path).map(|frequency| round.push(series.as_ref(), Number::Int(frequency)))
        }))
    }
}
