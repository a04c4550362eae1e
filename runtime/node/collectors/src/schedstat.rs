//! The collector `schedstat`, which reports how many tasks ran on, or waited for, each hardware thread.

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, Located};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter_metrics::{CounterMetric, CounterReporter};
use crate::error::CollectError;
use crate::files::{parse_counts, read_text};
use crate::round::CollectorRound;
use crate::series::SeriesFactory;

/// The position of the nanoseconds spent running among a CPU's counts. The nanoseconds spent waiting come next.
const RUNNING_COLUMN: usize = 6;

/// The options of the collector `schedstat`, as written in the configuration file.
///
/// The collector reports the average number of tasks that ran on, or waited for, each hardware thread.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct SchedstatConfig {
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
}

impl NativeCollectorConfig for SchedstatConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let factory = SeriesFactory::new("SchedstatCollector", "SCHEDSTAT");
        // The time that tasks spent running and waiting, divided by the time that passed, is their average number.
        let running_and_waiting = 0..2;
        let load = CounterMetric::rate("cpu_load_core", running_and_waiting).per_nanosecond();
        let optional_prefix = "";
        let counters = CounterReporter::new(factory, vec![load], &self.exclude_metrics, optional_prefix);
        Ok(Box::new(SchedstatCollector { path: host.path("/proc/schedstat"), counters }))
    }
}

/// The collector that reads `/proc/schedstat`.
struct SchedstatCollector {
    path: PathBuf,
    counters: CounterReporter,
}

impl Collector for SchedstatCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut report = self.counters.begin(round);
        for line in read_text(&self.path)?.lines() {
            if let Some(after_prefix) = line.strip_prefix("cpu")
                && let Some((id, columns)) = after_prefix.split_once(' ')
            {
                let nanoseconds = parse_counts::<2>(columns.split_ascii_whitespace().skip(RUNNING_COLUMN));
                report.add_device(id, &[("type", "hwthread"), ("type-id", id)], &nanoseconds);
            }
        }
        if report.is_empty() {
            return Err(CollectError::in_file(&self.path, "there is no line for a CPU"));
        }
        Ok(())
    }
}
