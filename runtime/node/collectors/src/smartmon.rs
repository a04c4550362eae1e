//! The collector `smartmon`, which reports the health log of each NVMe drive.
//!
//! A round is one call of the collector.
//!
//! A meta entry is a key and a value, such as a unit, that a message carries separately from its tags.

use std::sync::Arc;

use ccrt_config::{ConfigError, Located, PositiveDuration};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::devices::DeviceMap;
use crate::error::{CollectError, FirstFailure};
use crate::program::{ExternalProgram, timeout_or_default};
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

/// The definition of a metric that comes from an entry of a drive's health log.
struct HealthLogMetric {
    name: &'static str,
    /// The entry's key in the JSON of `smartctl`.
    key: &'static str,
    /// The number that converts the entry's value to `unit`.
    factor: i64,
    /// The meta entry `unit`, or `None` if the metric has none.
    unit: Option<&'static str>,
}

impl HealthLogMetric {
    const fn new(name: &'static str, key: &'static str, unit: Option<&'static str>) -> Self {
        Self { name, key, factor: 1, unit }
    }
}

const METRICS: [HealthLogMetric; 14] = [
    HealthLogMetric::new("smartmon_temp", "temperature", Some("degC")),
    HealthLogMetric::new("smartmon_percent_used", "percentage_used", Some("percent")),
    HealthLogMetric::new("smartmon_avail_spare", "available_spare", Some("percent")),
    HealthLogMetric::new("smartmon_data_units_read", "data_units_read", None),
    HealthLogMetric::new("smartmon_data_units_write", "data_units_written", None),
    HealthLogMetric::new("smartmon_host_reads", "host_reads", None),
    HealthLogMetric::new("smartmon_host_writes", "host_writes", None),
    HealthLogMetric::new("smartmon_power_cycles", "power_cycles", None),
    HealthLogMetric { name: "smartmon_power_on", key: "power_on_hours", factor: 3600, unit: Some("sec") },
    HealthLogMetric::new("smartmon_unsafe_shutdowns", "unsafe_shutdowns", None),
    HealthLogMetric::new("smartmon_media_errors", "media_errors", None),
    HealthLogMetric::new("smartmon_errlog_entries", "num_err_log_entries", None),
    HealthLogMetric::new("smartmon_warn_temp_time", "warning_temp_time", None),
    HealthLogMetric::new("smartmon_crit_comp_time", "critical_comp_time", None),
];

/// The bits of the exit code of `smartctl` that say that nothing was read. The other bits describe the drive's health.
const NOTHING_READ_BITS: i32 = 0b11;

/// The options of the collector `smartmon`, as written in the configuration file.
///
/// The collector reports the health log of each NVMe drive, from `smartctl` 7 or later.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct SmartmonConfig {
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
    /// Another spelling of `exclude_metrics`. Both lists apply.
    #[serde(rename = "excludeMetrics")]
    exclude_metrics_camel_case: Vec<Located<String>>,
    /// The time after which a run of `smartctl` is killed, as a duration or in seconds. The default is `10s`.
    timeout: Option<PositiveDuration>,
    /// Runs `smartctl` through `sudo -n`. The default is `false`.
    use_sudo: bool,
    /// The drives to report. The default is all that `smartctl --scan` finds.
    devices: Vec<SmartctlDrive>,
    /// The drives to leave out, such as `/dev/nvme1`.
    exclude_devices: Vec<String>,
}

/// A drive to report, as written in the configuration file or as `smartctl --scan` lists it.
#[derive(Clone, Deserialize, JsonSchema)]
struct SmartctlDrive {
    /// The drive's device file, such as `/dev/nvme0`.
    name: String,
    /// The value for the option `--device` of `smartctl`, such as `nvme`. The default is `auto`.
    #[serde(rename = "type")]
    device_type: Option<String>,
}

impl NativeCollectorConfig for SmartmonConfig {
    fn build(self, _host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let names = METRICS.map(|metric| metric.name);
        let factory = SeriesFactory::new("SmartMonCollector", "Disk")
            .excluding(&self.exclude_metrics, names)
            .excluding(&self.exclude_metrics_camel_case, names);
        Ok(Box::new(SmartmonCollector {
            smartctl: ExternalProgram::new("smartctl", timeout_or_default(self.timeout)).with_sudo(self.use_sudo),
            factory,
            configured_drives: self.devices,
            excluded_drives: self.exclude_devices,
            series: DeviceMap::default(),
        }))
    }
}

/// The collector that runs `smartctl`.
struct SmartmonCollector {
    smartctl: ExternalProgram,
    factory: SeriesFactory,
    /// The drives that the options list. If there are none, each round scans for drives.
    configured_drives: Vec<SmartctlDrive>,
    excluded_drives: Vec<String>,
    /// Each drive's series, in the order of [`METRICS`]. `None` stands for an excluded metric.
    series: DeviceMap<[Option<Series>; METRICS.len()]>,
}

impl Collector for SmartmonCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut drives = if self.configured_drives.is_empty() { self.scan()? } else { self.configured_drives.clone() };
        drives.retain(|drive| !self.excluded_drives.contains(&drive.name));

        let mut has_nvme_drive = false;
        let mut failure = FirstFailure::default();
        for drive in &drives {
            // Only NVMe drives have this log.
            if let Some(details) = failure.check(self.read_details(drive))
                && let Some(log) = details.get("nvme_smart_health_information_log")
            {
                has_nvme_drive = true;
                self.report_health_log(&drive.name, log, round);
            }
        }
        self.series.end_round();

        failure.into_result()?;
        if !has_nvme_drive {
            return Err(self.smartctl.error("it finds no NVMe drive"));
        }
        Ok(())
    }
}

impl SmartmonCollector {
    /// Asks `smartctl` which drives the node has.
    fn scan(&self) -> Result<Vec<SmartctlDrive>, CollectError> {
        let answer = self.run_smartctl(&["--scan", "--json=c"])?;
        let mut drives = Vec::new();
        for entry in answer["devices"].as_array().into_iter().flatten() {
            if let Some(name) = entry["name"].as_str()
                && let Some(device_type) = entry["type"].as_str()
            {
                drives.push(SmartctlDrive { name: name.to_owned(), device_type: Some(device_type.to_owned()) });
            }
        }
        Ok(drives)
    }

    /// Returns all that `smartctl` knows about a drive.
    fn read_details(&self, drive: &SmartctlDrive) -> Result<Value, CollectError> {
        let device_option = format!("--device={}", drive.device_type.as_deref().unwrap_or("auto"));
        self.run_smartctl(&["--json=c", &device_option, "--all", &drive.name])
            .map_err(|error| CollectError::about(&drive.name, error))
    }

    fn report_health_log(&mut self, drive_name: &str, log: &Value, round: &mut CollectorRound) {
        let tags = [NODE_TAG, ("stype", "disk"), ("stype-id", drive_name)];
        let drive_series = self.series.mark_present(drive_name, || {
            METRICS.map(|metric| self.factory.series(metric.name, ValueType::Int, &tags, metric.unit))
        });
        let Some(drive_series) = drive_series else { return };

        for (series, metric) in drive_series.iter().zip(METRICS) {
            if let Some(raw_value) = log[metric.key].as_i64()
                && let Some(value) = raw_value.checked_mul(metric.factor)
            {
                round.push(series.as_ref(), Number::Int(value));
            }
        }
    }

    /// Runs `smartctl` and parses its JSON. An exit code that only describes a drive's health is no error.
    fn run_smartctl(&self, arguments: &[&str]) -> Result<Value, CollectError> {
        let input = "";
        let output = self.smartctl.run(arguments, input)?;
        let answer = serde_json::from_slice::<Value>(&output.stdout);

        if output.exit_code.is_none_or(|code| code & NOTHING_READ_BITS != 0) {
            // The program's own message says more than its exit code.
            if let Ok(answer) = &answer
                && let Some(message) = answer["smartctl"]["messages"][0]["string"].as_str()
            {
                return Err(self.smartctl.error(message));
            }
            output.status?;
        }
        answer.map_err(|_| self.smartctl.error("its output isn't JSON, which needs version 7 or later"))
    }
}
