//! The collector `tempstat`, which reports each temperature sensor of the kernel's hardware monitoring, and its limits.
//!
//! A round is one call of the collector.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, Entries, Located};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::{Host, TimeoutGuard};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::devices::DeviceMap;
use crate::error::{CollectError, FirstFailure};
use crate::files::{list_folder, read_line, read_number};
use crate::round::CollectorRound;
use crate::series::{ANY_METRIC_NAME, NODE_TAG, SeriesFactory};

const HWMON_FOLDER: &str = "/sys/class/hwmon";

/// The longest wait for one chip's sensors. Some are behind a bus or a drive's controller.
const CHIP_TIMEOUT: Duration = Duration::from_secs(2);

/// The options of the collector `tempstat`, as written in the configuration file.
///
/// The collector reports each temperature in `/sys/class/hwmon` in whole degrees Celsius, named after its driver and
/// label.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct TempstatConfig {
    /// For a part of a sensor's path, such as `hwmon1`, all the tags of that sensor. The first match counts.
    /// Other sensors have the tag `type=node`.
    tag_override: Entries<Entries<String>>,
    /// Also sends each sensor's upper limit, as in `max_temp_core_0`. The default is `false`.
    report_max_temperature: bool,
    /// Also sends each sensor's critical limit, as in `crit_temp_core_0`. The default is `false`.
    report_critical_temperature: bool,
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
}

impl NativeCollectorConfig for TempstatConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let mut limit_kinds = Vec::new();
        if self.report_max_temperature {
            limit_kinds.push("max");
        }
        if self.report_critical_temperature {
            limit_kinds.push("crit");
        }

        let factory = SeriesFactory::new("TempCollector", "IPMI").excluding(&self.exclude_metrics, ANY_METRIC_NAME);
        Ok(Box::new(TempstatCollector {
            folder: host.path(HWMON_FOLDER),
            settings: Arc::new(TempstatSettings { factory, tag_overrides: self.tag_override, limit_kinds }),
            chips: DeviceMap::default(),
            guard: TimeoutGuard::default(),
        }))
    }
}

/// The collector that reads `/sys/class/hwmon`, which has a folder for each chip.
struct TempstatCollector {
    folder: PathBuf,
    settings: Arc<TempstatSettings>,
    chips: DeviceMap<HwmonChipSensors>,
    /// The guard that runs calls on another thread, and gives up on one that blocks.
    guard: TimeoutGuard,
}

/// The settings from which the series of a new sensor are made. The thread that reads the chips shares them.
struct TempstatSettings {
    factory: SeriesFactory,
    /// The tags for the sensors whose path contains the key.
    tag_overrides: Entries<Entries<String>>,
    /// The limits to report, as the suffixes of their files: `max`, `crit`, both or neither.
    limit_kinds: Vec<&'static str>,
}

/// A chip that has sensors, as its folder in `/sys/class/hwmon` describes it.
struct HwmonChip {
    /// The folder's name, such as `hwmon1`.
    id: String,
    /// The name of the chip's driver, such as `coretemp`. It is empty if it can't be read.
    driver: String,
    folder: PathBuf,
}

/// The temperature sensors that one chip had in its latest round.
#[derive(Default)]
struct HwmonChipSensors {
    /// The sensors, by the stem of their files' names, such as `temp1`.
    sensors: DeviceMap<HwmonSensor>,
    /// True if the latest round found at least one temperature sensor on the chip.
    has_sensors: bool,
}

/// The series of one temperature sensor.
#[derive(Default)]
struct HwmonSensor {
    /// The series of the temperature, or `None` if the metric is excluded or the sensor has no name.
    series: Option<Series>,
    limits: Vec<TemperatureLimit>,
}

/// A sensor's upper or critical temperature, which is read once and sent in every round.
struct TemperatureLimit {
    /// The series to send, or `None` if the metric is excluded.
    series: Option<Series>,
    /// The limit in whole degrees Celsius.
    degrees: i64,
}

impl Collector for TempstatCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut has_sensors = false;
        let mut failure = FirstFailure::default();
        for entry in list_folder(&self.folder) {
            let driver = read_line(&entry.path.join("name")).unwrap_or_default();
            let chip = HwmonChip { id: entry.name.clone(), driver, folder: entry.path };

            // The key has the driver, because another chip may get the id of one that has gone.
            let key = format!("{} {}", chip.id, chip.driver);
            let Some(sensors) = self.chips.mark_present(&key, HwmonChipSensors::default) else { continue };

            let settings = Arc::clone(&self.settings);
            let result =
                round.read_with_timeout(&mut self.guard, CHIP_TIMEOUT, &entry.name, sensors, move |sensors, round| {
                    sensors.report(&chip, &settings, round)
                });
            failure.check(result);
            has_sensors |= sensors.has_sensors;
        }
        self.chips.end_round();

        failure.into_result()?;
        if !has_sensors {
            return Err(CollectError::in_file(&self.folder, "there is no temperature sensor"));
        }
        Ok(())
    }
}

impl HwmonChipSensors {
    /// Reads each file `temp*_input` of the chip, and adds the temperature and its limits to `round`.
    fn report(
        &mut self,
        chip: &HwmonChip,
        settings: &TempstatSettings,
        round: &mut CollectorRound,
    ) -> Result<(), CollectError> {
        self.has_sensors = false;
        let mut failure = FirstFailure::default();
        for file in list_folder(&chip.folder) {
            let Some(stem) = file.name.strip_suffix("_input") else { continue };
            if !stem.starts_with("temp") {
                continue;
            }
            let Some(sensor) = self.sensors.mark_present(stem, || HwmonSensor::new(chip, stem, settings)) else {
                continue;
            };
            self.has_sensors = true;

            if let Some(degrees) = failure.check(read_degrees(&file.path)) {
                round.push(sensor.series.as_ref(), Number::Int(degrees));
                for limit in &sensor.limits {
                    round.push(limit.series.as_ref(), Number::Int(limit.degrees));
                }
            }
        }
        self.sensors.end_round();
        failure.into_result()
    }
}

impl HwmonSensor {
    /// Reads the label and the limits of the sensor whose files start with `stem`, and makes its series.
    fn new(chip: &HwmonChip, stem: &str, settings: &TempstatSettings) -> Self {
        let label = read_line(&chip.folder.join(format!("{stem}_label"))).unwrap_or_default();
        let Some(name) = metric_name(&chip.driver, &label) else {
            return Self::default();
        };
        let tags = settings.tags_for(&format!("{HWMON_FOLDER}/{}/{stem}_input", chip.id));
        let series = settings.factory.series(&name, ValueType::Int, &tags, Some("degC"));

        let mut limits = Vec::new();
        for kind in &settings.limit_kinds {
            if let Ok(degrees) = read_degrees(&chip.folder.join(format!("{stem}_{kind}")))
                && degrees != 0
            {
                let limit_name = name.replacen("temp", &format!("{kind}_temp"), 1);
                let series = settings.factory.series(&limit_name, ValueType::Int, &tags, Some("degC"));
                limits.push(TemperatureLimit { series, degrees });
            }
        }
        Self { series, limits }
    }
}

impl TempstatSettings {
    /// Returns the tags of the sensor whose temperature is in the file `path`.
    fn tags_for(&self, path: &str) -> Vec<(&str, &str)> {
        for (path_part, Entries(tags)) in &self.tag_overrides.0 {
            if contains_whole_numbers(path, path_part) {
                return tags.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
            }
        }
        vec![NODE_TAG]
    }
}

/// Reads a file of millidegrees, and returns whole degrees.
fn read_degrees(path: &Path) -> Result<i64, CollectError> {
    let millidegrees: i64 = read_number(path)?;
    Ok(millidegrees / 1000)
}

/// Returns `true` if `part` occurs in `path` without ending inside a number, so that `hwmon1` isn't in `hwmon10`.
fn contains_whole_numbers(path: &str, part: &str) -> bool {
    let ends_in_digit = part.ends_with(|c: char| c.is_ascii_digit());
    for (start, _) in path.match_indices(part) {
        let is_followed_by_digit = path[start + part.len()..].starts_with(|c: char| c.is_ascii_digit());
        if !(ends_in_digit && is_followed_by_digit) {
            return true;
        }
    }
    false
}

/// Returns a sensor's metric name, which always contains `temp`. Returns `None` if driver and label are both empty.
fn metric_name(driver: &str, label: &str) -> Option<String> {
    let is_intel_cpu = driver == "coretemp" && (label.starts_with("Core ") || label.starts_with("Package id "));
    let prefix = if is_intel_cpu { "temp" } else { driver };
    let name = format!("{prefix} {label}").trim().to_lowercase().replace(' ', "_");
    if name.is_empty() {
        None
    } else if name.contains("temp") {
        Some(name)
    } else {
        Some(format!("temp_{name}"))
    }
}
