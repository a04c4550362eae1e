//! `/sys/class/hwmon`: each temperature sensor, and its limits.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::{Host, TimeoutGuard};

use crate::devices::Devices;
use crate::files::{entries, read_line, read_number};
use crate::metrics::{ANY_NAME, Metrics, NODE};
use crate::{CollectError, Collector, CollectorRound};

const CHIPS: &str = "/sys/class/hwmon";

/// Some sensors are behind a bus or a drive's controller.
const PATIENCE: Duration = Duration::from_secs(2);

struct Tempstat {
    folder: PathBuf,
    settings: Arc<Settings>,
    chips: Devices<Chip>,
    guard: TimeoutGuard,
}

struct Settings {
    metrics: Metrics,
    /// A part of a sensor's path, and all the tags that such a sensor gets.
    overrides: Vec<(String, Vec<(String, String)>)>,
    /// Of `max` and `crit`, those to report.
    limits: Vec<&'static str>,
}

#[derive(Default)]
struct Chip {
    sensors: Devices<Sensor>,
    has_sensors: bool,
}

struct Sensor {
    series: Option<Series>,
    limits: Vec<(Option<Series>, Number)>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let mut overrides = Vec::new();
    for (part, tags) in options.entries("tag_override")? {
        let tags = tags.entries()?.iter().map(|(key, value)| Ok((key.clone(), value.get()?)));
        overrides.push((part.clone(), tags.collect::<Result<_, ConfigError>>()?));
    }
    let mut limits = Vec::new();
    for (key, limit) in [("report_max_temperature", "max"), ("report_critical_temperature", "crit")] {
        limits.extend(options.or_default::<bool>(key)?.then_some(limit));
    }
    let metrics = Metrics::read(options, ("TempCollector", "IPMI"), ANY_NAME)?;
    let settings = Arc::new(Settings { metrics, overrides, limits });
    Ok(Box::new(Tempstat {
        folder: host.path(CHIPS),
        settings,
        chips: Devices::default(),
        guard: TimeoutGuard::default(),
    }))
}

impl Collector for Tempstat {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut result = Ok(());
        let mut has_sensors = false;
        for (id, folder) in entries(&self.folder) {
            let settings = self.settings.clone();
            let chip_id = id.clone();
            let driver = read_line(&folder.join("name")).unwrap_or_default();
            // Another chip may get the id of one that has gone.
            let key = format!("{id} {driver}");
            let read = move |chip: &mut Chip, round: &mut CollectorRound| {
                chip.read(&settings, &chip_id, &driver, &folder, round)
            };
            self.chips.visit(&key, Chip::default, |chip| {
                let outcome = round.contain((&mut self.guard, PATIENCE), &id, chip, read);
                result = result.clone().and(outcome);
                has_sensors |= chip.has_sensors;
            });
        }
        self.chips.end_round();
        result?;
        if has_sensors { Ok(()) } else { Err(CollectError::in_file(&self.folder, "there is no temperature sensor")) }
    }
}

impl Chip {
    fn read(
        &mut self,
        settings: &Settings,
        id: &str,
        driver: &str,
        folder: &Path,
        round: &mut CollectorRound,
    ) -> Result<(), CollectError> {
        let mut results = Vec::new();
        for (file, path) in entries(folder) {
            let Some(stem) = file.strip_suffix("_input").filter(|stem| stem.starts_with("temp")) else { continue };
            self.sensors.visit(
                stem,
                || {
                    settings
                        .sensor(&format!("{CHIPS}/{id}/{file}"), driver, |kind| folder.join(format!("{stem}_{kind}")))
                },
                |sensor| results.push(sensor.report(&path, round)),
            );
        }
        self.sensors.end_round();
        self.has_sensors = !results.is_empty();
        CollectError::first(results)
    }
}

impl Sensor {
    fn report(&self, input: &Path, round: &mut CollectorRound) -> Result<(), CollectError> {
        round.push(self.series.as_ref(), Number::Int(read_degrees(input)?));
        for (series, limit) in &self.limits {
            round.push(series.as_ref(), *limit);
        }
        Ok(())
    }
}

impl Settings {
    /// `file` gives the sensor's file of a kind, such as `label`.
    fn sensor(&self, path: &str, driver: &str, file: impl Fn(&str) -> PathBuf) -> Sensor {
        let Some(name) = metric_name(driver, &read_line(&file("label")).unwrap_or_default()) else {
            return Sensor { series: None, limits: Vec::new() };
        };
        let tags = match self.overrides.iter().find(|(part, _)| holds(path, part)) {
            Some((_, tags)) => tags.iter().map(|(key, value)| (&**key, &**value)).collect(),
            None => vec![NODE],
        };
        let series = |name: &str| self.metrics.series(name, ValueType::Int, &tags, Some("degC"));
        let limit = |kind: &&str| {
            let degrees = read_degrees(&file(kind)).ok().filter(|degrees| *degrees != 0)?;
            Some((series(&name.replacen("temp", &format!("{kind}_temp"), 1)), Number::Int(degrees)))
        };
        Sensor { series: series(&name), limits: self.limits.iter().filter_map(limit).collect() }
    }
}

fn read_degrees(path: &Path) -> Result<i64, CollectError> {
    read_number(path).map(|millidegrees: i64| millidegrees / 1000)
}

/// Whether `part` is in `path` without splitting a number, so that `hwmon1` isn't in `hwmon10`.
fn holds(path: &str, part: &str) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    path.match_indices(part)
        .any(|(start, _)| !(part.ends_with(is_digit) && path[start + part.len()..].starts_with(is_digit)))
}

/// A name that holds `temp`, unless there is nothing to make it from.
fn metric_name(driver: &str, label: &str) -> Option<String> {
    let is_cpu = driver == "coretemp" && (label.starts_with("Core ") || label.starts_with("Package id "));
    let words = format!("{} {label}", if is_cpu { "temp" } else { driver });
    let name = words.trim().to_lowercase().replace(' ', "_");
    (!name.is_empty()).then(|| if name.contains("temp") { name } else { format!("temp_{name}") })
}
