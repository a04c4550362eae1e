//! The collector `cpufreq_cpuinfo`, which reports each core's clock frequency from `/proc/cpuinfo`.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, Located};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::devices::DeviceMap;
use crate::error::CollectError;
use crate::files::{parse_finite, read_text};
use crate::round::CollectorRound;
use crate::series::SeriesFactory;

const METRIC: &str = "cpufreq";

/// The options of the collector `cpufreq_cpuinfo`, as written in the configuration file.
///
/// The collector reports each core's clock frequency in MHz from `/proc/cpuinfo`, under the id of the core's first
/// hardware thread.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct CpufreqCpuinfoConfig {
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
}

impl NativeCollectorConfig for CpufreqCpuinfoConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let factory = SeriesFactory::new("CPUFreqCpuInfoCollector", "CPU").excluding(&self.exclude_metrics, [METRIC]);
        Ok(Box::new(CpufreqCpuinfoCollector {
            path: host.path("/proc/cpuinfo"),
            factory,
            series: DeviceMap::default(),
        }))
    }
}

/// The collector that reads `/proc/cpuinfo`.
struct CpufreqCpuinfoCollector {
    path: PathBuf,
    factory: SeriesFactory,
    /// Each core's series, by the id of the core's first hardware thread. `None` means that the metric isn't sent.
    series: DeviceMap<Option<Series>>,
}

impl Collector for CpufreqCpuinfoCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let text = read_text(&self.path)?;
        let mut seen_cores = HashSet::new();
        for section in text.split("\n\n") {
            let Some(id) = section_value(section, "processor") else { continue };
            let Some(megahertz) = section_value(section, "cpu MHz").and_then(parse_finite) else { continue };

            // Some hypervisors show neither sockets nor cores.
            let socket = section_value(section, "physical id").unwrap_or("0");
            let core = section_value(section, "core id").unwrap_or(id);
            if !seen_cores.insert((socket, core)) {
                continue;
            }

            let tags = [("type", "hwthread"), ("type-id", id), ("package_id", socket)];
            let series =
                self.series.mark_present(id, || self.factory.series(METRIC, ValueType::Float, &tags, Some("MHz")));
            if let Some(series) = series {
                round.push(series.as_ref(), Number::Float(megahertz));
            }
        }
        self.series.end_round();

        if seen_cores.is_empty() {
            return Err(CollectError::in_file(&self.path, "it has no clock frequencies"));
        }
        Ok(())
    }
}

/// Returns the value of the line `KEY : VALUE` in the section about one hardware thread.
fn section_value<'a>(section: &'a str, key: &str) -> Option<&'a str> {
    for line in section.lines() {
        if let Some(after_key) = line.strip_prefix(key)
            && let Some(value) = after_key.trim_start().strip_prefix(':')
        {
            return Some(value.trim());
        }
    }
    None
}
