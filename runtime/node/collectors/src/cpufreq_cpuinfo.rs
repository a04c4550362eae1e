//! `/proc/cpuinfo`: the clock of each core, under the id of its first hardware thread.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;

use crate::devices::Devices;
use crate::files::read_text;
use crate::metrics::Metrics;
use crate::{CollectError, Collector, CollectorRound};

struct CpufreqCpuinfo {
    path: PathBuf,
    metrics: Metrics,
    series: Devices<Option<Series>>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let metrics = Metrics::read(options, ("CPUFreqCpuInfoCollector", "CPU"), ["cpufreq"])?;
    Ok(Box::new(CpufreqCpuinfo { path: host.path("/proc/cpuinfo"), metrics, series: Devices::default() }))
}

impl Collector for CpufreqCpuinfo {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let text = read_text(&self.path)?;
        let mut cores = HashSet::new();
        for section in text.split("\n\n") {
            let entry = |key: &str| {
                section.lines().find_map(|line| Some(line.strip_prefix(key)?.trim_start().strip_prefix(':')?.trim()))
            };
            let megahertz = entry("cpu MHz").and_then(|text| text.parse().ok()).map(Number::Float);
            let Some((id, megahertz)) = entry("processor").zip(megahertz.filter(|value| value.is_finite())) else {
                continue;
            };
            // Some hypervisors show neither sockets nor cores.
            let socket = entry("physical id").unwrap_or("0");
            if cores.insert((socket, entry("core id").unwrap_or(id))) {
                let tags = [("type", "hwthread"), ("type-id", id), ("package_id", socket)];
                self.series.visit(
                    id,
                    || self.metrics.series("cpufreq", ValueType::Float, &tags, Some("MHz")),
                    |series| round.push(series.as_ref(), megahertz),
                );
            }
        }
        self.series.end_round();
        if cores.is_empty() { Err(CollectError::in_file(&self.path, "it has no clock frequencies")) } else { Ok(()) }
    }
}
