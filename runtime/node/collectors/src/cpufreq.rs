//! The collector `cpufreq`, which reports each core's clock frequency from the kernel's frequency driver.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, Located};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::{Host, Hwthread};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::error::{CollectError, FirstFailure};
use crate::files::read_number;
use crate::round::CollectorRound;
use crate::series::SeriesFactory;
use crate::topology::TopologyWatcher;

const METRIC: &str = "cpufreq";
const CPU_FOLDER: &str = "/sys/devices/system/cpu";

/// The options of the collector `cpufreq`, as written in the configuration file.
///
/// The collector reports each core's clock frequency in kHz from `scaling_cur_freq`, under the id of the core's first
/// hardware thread.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct CpufreqConfig {
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
}

impl NativeCollectorConfig for CpufreqConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let factory = SeriesFactory::new("CPUFreqCollector", "CPU").excluding(&self.exclude_metrics, [METRIC]);
        Ok(Box::new(CpufreqCollector { host, factory, topology: TopologyWatcher::default(), cores: Vec::new() }))
    }
}

/// The collector that reads each core's `scaling_cur_freq`.
struct CpufreqCollector {
    host: Arc<Host>,
    factory: SeriesFactory,
    topology: TopologyWatcher,
    cores: Vec<CoreFrequencyFile>,
}

/// The file that holds one core's frequency, and the series for it.
struct CoreFrequencyFile {
    path: PathBuf,
    /// The core's series, or `None` if the metric isn't sent.
    series: Option<Series>,
}

impl CoreFrequencyFile {
    fn new(first_hwthread: &Hwthread, host: &Host, factory: &SeriesFactory) -> Self {
        let id = first_hwthread.id.to_string();
        let socket = first_hwthread.socket.to_string();
        let tags = [("type", "hwthread"), ("type-id", &id), ("package_id", &socket)];
        Self {
            path: host.path(format!("{CPU_FOLDER}/cpu{id}/cpufreq/scaling_cur_freq")),
            // The kernel counts kHz. ClusterCockpit's own agent sends that number as Hz, so dashboards expect it.
            series: factory.series(METRIC, ValueType::Int, &tags, Some("Hz")),
        }
    }
}

impl Collector for CpufreqCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        if let Some(hwthreads) = self.topology.poll_change(&self.host) {
            self.cores.clear();
            let mut seen_cores = HashSet::new();
            for hwthread in hwthreads {
                if seen_cores.insert(hwthread.core) {
                    self.cores.push(CoreFrequencyFile::new(hwthread, &self.host, &self.factory));
                }
            }
        }
        if self.cores.is_empty() {
            return Err(CollectError::in_file(&self.host.path(CPU_FOLDER), "there is no CPU"));
        }

        // The files are read one after the other, since each read may interrupt its core.
        let mut failure = FirstFailure::default();
        for core in &self.cores {
            if let Some(kilohertz) = failure.check(read_number(&core.path)) {
                round.push(core.series.as_ref(), Number::Int(kilohertz));
            }
        }
        failure.into_result()
    }
}
