//! The collector `lustrestat`, which reports the bytes and operations of each Lustre file system on a client.

use std::sync::Arc;

use ccrt_config::{ConfigError, Located, NonEmpty, PositiveDuration};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter_metrics::{CounterMetric, CounterReporter, RawTotalDifferenceAndRateConfig};
use crate::error::CollectError;
use crate::files::words_after;
use crate::program::{ExternalProgram, timeout_or_default};
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

// A line of statistics reads `NAME SAMPLES samples [UNIT] MIN MAX SUM`. These positions count from after the name.
const SAMPLES_WORD: usize = 0;
const SUM_WORD: usize = 5;

/// The definition of a counter in a file system's statistics, and of the metrics that are made from it.
struct LustreCounter {
    /// The first word of the counter's line.
    line: &'static str,
    /// The counter's position in its line, which is [`SAMPLES_WORD`] or [`SUM_WORD`].
    word: usize,
    /// The name of the total. The name of the difference adds `_diff`.
    name: &'static str,
    /// The name of the rate, or `None` if the counter has no rate.
    rate_name: Option<&'static str>,
    /// The unit of the total, which is empty if it has none.
    unit: &'static str,
}

impl LustreCounter {
    /// Describes the count of the calls of an operation, which has neither a rate nor a unit.
    const fn calls(line: &'static str, name: &'static str) -> Self {
        Self { line, word: SAMPLES_WORD, name, rate_name: None, unit: "" }
    }

    /// Returns the counter's value in the statistics of one file system, or `None` if its line is malformed.
    fn read(&self, statistics: &str) -> Option<u64> {
        match words_after(statistics, self.line) {
            Some(mut words) => words.nth(self.word)?.parse().ok(),
            // Lustre has no line for an operation that hasn't happened yet.
            None => Some(0),
        }
    }
}

const COUNTERS: [LustreCounter; 10] = [
    LustreCounter {
        line: "read_bytes",
        word: SAMPLES_WORD,
        name: "lustre_read_requests",
        rate_name: Some("lustre_read_requests_rate"),
        unit: "requests",
    },
    LustreCounter {
        line: "write_bytes",
        word: SAMPLES_WORD,
        name: "lustre_write_requests",
        rate_name: Some("lustre_write_requests_rate"),
        unit: "requests",
    },
    LustreCounter {
        line: "read_bytes",
        word: SUM_WORD,
        name: "lustre_read_bytes",
        rate_name: Some("lustre_read_bw"),
        unit: "bytes",
    },
    LustreCounter {
        line: "write_bytes",
        word: SUM_WORD,
        name: "lustre_write_bytes",
        rate_name: Some("lustre_write_bw"),
        unit: "bytes",
    },
    LustreCounter::calls("open", "lustre_open"),
    LustreCounter::calls("close", "lustre_close"),
    LustreCounter::calls("setattr", "lustre_setattr"),
    LustreCounter::calls("getattr", "lustre_getattr"),
    LustreCounter::calls("statfs", "lustre_statfs"),
    LustreCounter::calls("inode_permission", "lustre_inode_permission"),
];

/// The options of the collector `lustrestat`, as written in the configuration file.
///
/// The collector reports the bytes and operations of each mounted Lustre file system, from `lctl`, which needs root.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct LustrestatConfig {
    #[serde(rename = "$flatten_forms")]
    #[schemars(flatten)]
    forms: RawTotalDifferenceAndRateConfig,
    /// The time after which a run of `lctl` is killed, as a duration or in seconds. The default is `10s`.
    timeout: Option<PositiveDuration>,
    /// The path of the program `lctl`. By default it is looked up in `PATH`.
    lctl_command: NonEmpty<String>,
    /// Runs `lctl` through `sudo -n`. The default is `false`.
    use_sudo: bool,
    /// The names of the metrics to leave out. A name without the prefix `lustre_` leaves out the difference too.
    exclude_metrics: Vec<Located<String>>,
}

impl NativeCollectorConfig for LustrestatConfig {
    fn build(self, _host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let mut metrics = Vec::new();
        for (column, LustreCounter { name, rate_name, unit, .. }) in COUNTERS.into_iter().enumerate() {
            let total = CounterMetric::total(name, column..column + 1).with_unit(unit);
            let difference = CounterMetric::difference(format!("{name}_diff"), column..column + 1).with_unit(unit);
            metrics.push(total.enabled_if(self.forms.sends_totals()));
            metrics.push(difference.enabled_if(self.forms.sends_differences()));
            if let Some(rate_name) = rate_name {
                let rate = CounterMetric::rate(rate_name, column..column + 1).with_unit(format!("{unit}/sec"));
                metrics.push(rate.enabled_if(self.forms.sends_rates()));
            }
        }

        let factory = SeriesFactory::new("LustreCollector", "Lustre");
        let counters = CounterReporter::new(factory, metrics, &self.exclude_metrics, "lustre_");
        let lctl = ExternalProgram::new("lctl", timeout_or_default(self.timeout))
            .with_configured_path(self.lctl_command)
            .with_sudo(self.use_sudo);
        Ok(Box::new(LustrestatCollector { lctl, counters }))
    }
}

/// The collector that runs `lctl get_param`.
struct LustrestatCollector {
    lctl: ExternalProgram,
    counters: CounterReporter,
}

impl Collector for LustrestatCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut report = self.counters.begin(round);
        let input = "";
        let output = self.lctl.run(&["get_param", "llite.*.stats"], input)?;

        // Each file system's statistics follow a line `llite.DEVICE.stats=`.
        for section in output.text().split("llite.") {
            if let Some((device, statistics)) = section.split_once(".stats=") {
                let readings = COUNTERS.map(|counter| counter.read(statistics));
                report.add_device(device, &[NODE_TAG, ("device", device)], &readings);
            }
        }

        // The exit code is checked last, so that the file systems which the program could read are reported.
        output.status?;
        if report.is_empty() {
            return Err(self.lctl.error("it reports no file system"));
        }
        Ok(())
    }
}
