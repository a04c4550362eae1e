//! `smartctl`: the health log of each NVMe drive.

use std::sync::Arc;

use ccrt_config::{ConfigError, ConfigNode, FromNode, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;
use serde_json::Value;

use crate::devices::Devices;
use crate::metrics::{Metrics, NODE};
use crate::program::Program;
use crate::{CollectError, Collector, CollectorRound};

/// Each metric's name, key in the log, factor and unit.
const ENTRIES: [(&str, &str, i64, Option<&str>); 14] = [
    ("smartmon_temp", "temperature", 1, Some("degC")),
    ("smartmon_percent_used", "percentage_used", 1, Some("percent")),
    ("smartmon_avail_spare", "available_spare", 1, Some("percent")),
    ("smartmon_data_units_read", "data_units_read", 1, None),
    ("smartmon_data_units_write", "data_units_written", 1, None),
    ("smartmon_host_reads", "host_reads", 1, None),
    ("smartmon_host_writes", "host_writes", 1, None),
    ("smartmon_power_cycles", "power_cycles", 1, None),
    ("smartmon_power_on", "power_on_hours", 3600, Some("sec")),
    ("smartmon_unsafe_shutdowns", "unsafe_shutdowns", 1, None),
    ("smartmon_media_errors", "media_errors", 1, None),
    ("smartmon_errlog_entries", "num_err_log_entries", 1, None),
    ("smartmon_warn_temp_time", "warning_temp_time", 1, None),
    ("smartmon_crit_comp_time", "critical_comp_time", 1, None),
];

/// The bits of the exit code that say that nothing was read. The others describe the drive's health.
const NOT_READ: i32 = 0b11;

struct Smartmon {
    smartctl: Program,
    metrics: Metrics,
    /// Empty for all that a scan finds.
    drives: Vec<Drive>,
    excluded: Vec<String>,
    series: Devices<[Option<Series>; ENTRIES.len()]>,
}

#[derive(Clone)]
struct Drive {
    name: String,
    kind: String,
}

impl FromNode for Drive {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let mut keys = node.table()?;
        let drive =
            Self { name: keys.required("name")?, kind: keys.optional("type")?.unwrap_or_else(|| "auto".into()) };
        keys.finish();
        Ok(drive)
    }
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, _: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let names = ENTRIES.map(|entry| entry.0);
    let metrics = Metrics::read(options, ("SmartMonCollector", "Disk"), names)?;
    Ok(Box::new(Smartmon {
        metrics: metrics.excluding(options.or_default("excludeMetrics")?, "", names)?,
        smartctl: Program::read(options, "smartctl")?.with_sudo(options.or_default("use_sudo")?),
        drives: options.or_default("devices")?,
        excluded: options.or_default("exclude_devices")?,
        series: Devices::default(),
    }))
}

impl Collector for Smartmon {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut drives = if self.drives.is_empty() { self.scan()? } else { self.drives.clone() };
        drives.retain(|drive| !self.excluded.contains(&drive.name));
        let logs: Vec<_> = drives.iter().map(|drive| self.report(drive, round)).collect();
        self.series.end_round();
        if logs.iter().all(|has_log| *has_log == Ok(false)) {
            return Err(self.smartctl.failure("it finds no NVMe drive"));
        }
        CollectError::first(logs.into_iter().map(|has_log| has_log.map(drop)))
    }
}

impl Smartmon {
    fn scan(&self) -> Result<Vec<Drive>, CollectError> {
        let drive =
            |entry: &Value| Some(Drive { name: entry["name"].as_str()?.into(), kind: entry["type"].as_str()?.into() });
        Ok(self.ask(&["--scan", "--json=c"])?["devices"].as_array().into_iter().flatten().filter_map(drive).collect())
    }

    /// Returns whether the drive has a health log.
    fn report(&mut self, Drive { name, kind }: &Drive, round: &mut CollectorRound) -> Result<bool, CollectError> {
        let answer = self.ask(&["--json=c", &format!("--device={kind}"), "--all", name]);
        let answer = answer.map_err(|failure| CollectError::of(name, failure))?;
        let Some(log) = answer.get("nvme_smart_health_information_log") else { return Ok(false) };
        let tags = [NODE, ("stype", "disk"), ("stype-id", name)];
        self.series.visit(
            name,
            || ENTRIES.map(|(name, .., unit)| self.metrics.series(name, ValueType::Int, &tags, unit)),
            |all| {
                for (series, (_, key, factor, _)) in all.iter().zip(ENTRIES) {
                    if let Some(value) = log[key].as_i64().and_then(|value| value.checked_mul(factor)) {
                        round.push(series.as_ref(), Number::Int(value));
                    }
                }
            },
        );
        Ok(true)
    }

    fn ask(&self, arguments: &[&str]) -> Result<Value, CollectError> {
        let output = self.smartctl.run(arguments, "")?;
        let answer = serde_json::from_slice::<Value>(&output.bytes);
        if output.code.is_none_or(|code| code & NOT_READ != 0) {
            let reason = answer.as_ref().ok().and_then(|answer| answer["smartctl"]["messages"][0]["string"].as_str());
            reason.map_or(output.status, |reason| Err(self.smartctl.failure(reason)))?;
        }
        answer.map_err(|_| self.smartctl.failure("its output isn't JSON, which needs version 7 or later"))
    }
}
