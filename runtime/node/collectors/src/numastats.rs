//! The collector `numastats`, which reports where pages of memory were wanted and where they were allocated.

use std::sync::Arc;

use ccrt_config::{ConfigError, Located};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter_metrics::{CounterMetric, CounterReporter, RawTotalAndRateConfig};
use crate::error::{CollectError, FirstFailure};
use crate::files::{count_after, read_text};
use crate::round::CollectorRound;
use crate::series::SeriesFactory;

const DOMAINS_FOLDER: &str = "/sys/devices/system/node";

/// The counters in a domain's file `numastat`.
const COUNTER_KEYS: [&str; 6] = ["numa_hit", "numa_miss", "numa_foreign", "interleave_hit", "local_node", "other_node"];

/// The options of the collector `numastats`, as written in the configuration file.
///
/// The collector reports the kernel's counts of page allocations for each NUMA domain.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct NumastatsConfig {
    #[serde(rename = "$flatten_forms")]
    #[schemars(flatten)]
    forms: RawTotalAndRateConfig,
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
}

impl NativeCollectorConfig for NumastatsConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let mut metrics = Vec::new();
        for (column, key) in COUNTER_KEYS.into_iter().enumerate() {
            let total = CounterMetric::total(format!("numastats_{key}"), column..column + 1);
            let rate = CounterMetric::rate(format!("numastats_{key}_rate"), column..column + 1);
            metrics.push(total.enabled_if(self.forms.sends_totals()));
            metrics.push(rate.enabled_if(self.forms.sends_rates()));
        }

        let factory = SeriesFactory::new("NUMAStatsCollector", "NUMA");
        let optional_prefix = "";
        let counters = CounterReporter::new(factory, metrics, &self.exclude_metrics, optional_prefix);
        Ok(Box::new(NumastatsCollector { host, counters }))
    }
}

/// The collector that reads each NUMA domain's `numastat`.
struct NumastatsCollector {
    host: Arc<Host>,
    counters: CounterReporter,
}

impl Collector for NumastatsCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut report = self.counters.begin(round);
        let domains = self.host.numbered_entries(DOMAINS_FOLDER, "node");
        if domains.is_empty() {
            return Err(CollectError::in_file(&self.host.path(DOMAINS_FOLDER), "there is no NUMA domain"));
        }

        let mut failure = FirstFailure::default();
        for (id, folder) in domains {
            let Some(text) = failure.check(read_text(&folder.join("numastat"))) else { continue };
            let id = id.to_string();
            let readings = COUNTER_KEYS.map(|key| count_after(&text, key));
            report.add_device(&id, &[("type", "memoryDomain"), ("type-id", &id)], &readings);
        }
        failure.into_result()
    }
}
