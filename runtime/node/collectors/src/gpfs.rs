//! The collector `gpfs`, which reports the bytes and operations of each GPFS (Storage Scale) file system.

use std::ops::Range;
use std::sync::Arc;

use ccrt_config::{ConfigError, Located, NonEmpty, PositiveDuration};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter_metrics::{CounterMetric, CounterReporter, RawTotalDifferenceAndRateConfig};
use crate::error::{CollectError, FirstFailure};
use crate::mounts::RawExcludedFilesystemConfig;
use crate::program::{ExternalProgram, timeout_or_default};
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

/// The keys of the counters in an answer to the request `fs_io_s`. Counters that are summed stand side by side.
const COUNTER_KEYS: [&str; 8] = ["_br_", "_bw_", "_rdc_", "_wc_", "_oc_", "_cc_", "_dir_", "_iu_"];

/// The definition of one GPFS quantity, such as the bytes read, which is reported as a total, a difference and a rate.
struct GpfsQuantity {
    /// The name of the total. The name of the difference adds `_diff`.
    name: &'static str,
    rate_name: &'static str,
    /// The positions in [`COUNTER_KEYS`] of the counters to sum.
    columns: Range<usize>,
    unit: &'static str,
}

const QUANTITIES: [GpfsQuantity; 11] = [
    GpfsQuantity { name: "gpfs_bytes_read", rate_name: "gpfs_bw_read", columns: 0..1, unit: "bytes" },
    GpfsQuantity { name: "gpfs_bytes_written", rate_name: "gpfs_bw_write", columns: 1..2, unit: "bytes" },
    GpfsQuantity { name: "gpfs_num_reads", rate_name: "gpfs_reads_rate", columns: 2..3, unit: "requests" },
    GpfsQuantity { name: "gpfs_num_writes", rate_name: "gpfs_writes_rate", columns: 3..4, unit: "requests" },
    GpfsQuantity { name: "gpfs_num_opens", rate_name: "gpfs_opens_rate", columns: 4..5, unit: "requests" },
    GpfsQuantity { name: "gpfs_num_closes", rate_name: "gpfs_closes_rate", columns: 5..6, unit: "requests" },
    GpfsQuantity { name: "gpfs_num_readdirs", rate_name: "gpfs_readdirs_rate", columns: 6..7, unit: "requests" },
    GpfsQuantity {
        name: "gpfs_num_inode_updates",
        rate_name: "gpfs_inode_updates_rate",
        columns: 7..8,
        unit: "requests",
    },
    GpfsQuantity { name: "gpfs_bytes_total", rate_name: "gpfs_bw_total", columns: 0..2, unit: "bytes" },
    GpfsQuantity { name: "gpfs_iops", rate_name: "gpfs_iops_rate", columns: 2..4, unit: "requests" },
    GpfsQuantity { name: "gpfs_metaops", rate_name: "gpfs_metaops_rate", columns: 4..8, unit: "requests" },
];

/// The options of the collector `gpfs`, as written in the configuration file.
///
/// The collector reports the bytes and operations of each GPFS file system, from `mmpmon`, which needs root.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct GpfsConfig {
    #[serde(rename = "$flatten_forms")]
    #[schemars(flatten)]
    forms: RawTotalDifferenceAndRateConfig,
    /// Also sends the sums `gpfs_bytes_total`, `gpfs_iops` and `gpfs_metaops`. The default is `false`.
    send_total_values: bool,
    /// Sends the rates of bytes, `gpfs_bw_*`, even if other rates are turned off. The default is `false`.
    send_bandwidths: bool,
    /// The time after which a run of `mmpmon` is killed, as a duration or in seconds. The default is `10s`.
    timeout: Option<PositiveDuration>,
    /// The path of the program `mmpmon`. By default it is looked up in `PATH`.
    mmpmon_path: NonEmpty<String>,
    /// Runs `mmpmon` through `sudo -n`. The default is `false`.
    use_sudo: bool,
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
    #[serde(rename = "$flatten_excluded_filesystems")]
    #[schemars(flatten)]
    excluded_filesystems: RawExcludedFilesystemConfig,
}

impl NativeCollectorConfig for GpfsConfig {
    fn build(self, _host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let mut metrics = Vec::new();
        for GpfsQuantity { name, rate_name, columns, unit } in QUANTITIES {
            let is_sum = columns.len() > 1;
            let is_wanted = self.send_total_values || !is_sum;
            let is_wanted_bandwidth = self.send_bandwidths && unit == "bytes";

            let total = CounterMetric::total(name, columns.clone()).with_unit(unit);
            let difference = CounterMetric::difference(format!("{name}_diff"), columns.clone()).with_unit(unit);
            let rate = CounterMetric::rate(rate_name, columns).with_unit(format!("{unit}/sec"));
            metrics.push(total.enabled_if(is_wanted && self.forms.sends_totals()));
            metrics.push(difference.enabled_if(is_wanted && self.forms.sends_differences()));
            metrics.push(rate.enabled_if((is_wanted && self.forms.sends_rates()) || is_wanted_bandwidth));
        }

        let factory = SeriesFactory::new("GpfsCollector", "GPFS");
        let optional_prefix = "";
        let counters = CounterReporter::new(factory, metrics, &self.exclude_metrics, optional_prefix);
        let mmpmon = ExternalProgram::new("mmpmon", timeout_or_default(self.timeout))
            .with_configured_path(self.mmpmon_path)
            .with_sudo(self.use_sudo);
        Ok(Box::new(GpfsCollector { mmpmon, counters, excluded_filesystems: self.excluded_filesystems.into_list() }))
    }
}

/// The collector that runs `mmpmon`.
struct GpfsCollector {
    mmpmon: ExternalProgram,
    counters: CounterReporter,
    excluded_filesystems: Vec<String>,
}

impl Collector for GpfsCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut report = self.counters.begin(round);
        let output = self.mmpmon.run(&["-p", "-s"], "once fs_io_s\n")?;

        let mut failure = FirstFailure::default();
        for line in output.text().lines() {
            let Some(pairs) = line.strip_prefix("_fs_io_s_ ") else { continue };
            let words: Vec<_> = pairs.split_ascii_whitespace().collect();
            let Some(name) = value_of(&words, "_fs_") else { continue };
            // The name is a dash if no file system is mounted.
            if name == "-" || self.excluded_filesystems.iter().any(|excluded| excluded == name) {
                continue;
            }

            let status = value_of(&words, "_rc_").unwrap_or("missing");
            if status != "0" {
                failure.record(self.mmpmon.error(format_args!("the status of {name} is {status}")));
                continue;
            }
            let readings = COUNTER_KEYS.map(|key| value_of(&words, key)?.parse().ok());
            report.add_device(name, &[NODE_TAG, ("filesystem", name)], &readings);
        }

        // The exit code is checked last, so that the file systems which the program could read are reported.
        output.status?;
        failure.into_result()?;
        if report.is_empty() {
            return Err(self.mmpmon.error("it reports no file system"));
        }
        Ok(())
    }
}

/// Returns the value of `key` among `words`, in which keys and values alternate.
fn value_of<'a>(words: &[&'a str], key: &str) -> Option<&'a str> {
    words.chunks_exact(2).find(|pair| pair[0] == key).map(|pair| pair[1])
}
