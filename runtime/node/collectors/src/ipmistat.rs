//! The collector `ipmistat`, which reports the sensors of the node's own baseboard management controller.

use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, Located, NonEmpty, PositiveDuration};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::devices::DeviceMap;
use crate::error::CollectError;
use crate::files::parse_finite;
use crate::program::ExternalProgram;
use crate::round::CollectorRound;
use crate::series::{ANY_METRIC_NAME, NODE_TAG, SeriesFactory};

/// The default of the configuration key `timeout`. Controllers take seconds to list their sensors.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// The options of the collector `ipmistat`, as written in the configuration file.
///
/// The collector reports each numeric sensor of the node's management controller, from `ipmi-sensors` or else
/// `ipmitool`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct IpmistatConfig {
    /// The time after which a run of either program is killed, as a duration or in seconds. The default is `30s`.
    timeout: Option<PositiveDuration>,
    /// Runs either program through `sudo -n`. The default is `false`.
    use_sudo: bool,
    /// The path of the program `ipmi-sensors`. By default it is looked up in `PATH`.
    ipmisensors_path: NonEmpty<String>,
    /// The path of the program `ipmitool`. By default it is looked up in `PATH`.
    ipmitool_path: NonEmpty<String>,
    /// The sensors to report, by their own names or by those of their metrics. The default is all.
    include_metrics: Vec<String>,
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
}

impl NativeCollectorConfig for IpmistatConfig {
    fn build(self, _host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let timeout = self.timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.0);
        let ipmi_sensors = IpmiSensorProgram {
            program: ExternalProgram::new("ipmi-sensors", timeout)
                .with_configured_path(self.ipmisensors_path)
                .with_sudo(self.use_sudo),
            arguments: &["--comma-separated-output", "--sdr-cache-recreate"],
            parse_line: parse_ipmi_sensors_line,
        };
        let ipmitool = IpmiSensorProgram {
            program: ExternalProgram::new("ipmitool", timeout)
                .with_configured_path(self.ipmitool_path)
                .with_sudo(self.use_sudo),
            arguments: &["sensor"],
            parse_line: parse_ipmitool_line,
        };

        let included_metrics = self.include_metrics.iter().map(|sensor| metric_name(sensor));
        let reporter = IpmiSensorReporter {
            factory: SeriesFactory::new("IpmiCollector", "IPMI").excluding(&self.exclude_metrics, ANY_METRIC_NAME),
            included_metrics: included_metrics.filter(|name| !name.is_empty()).collect(),
            series: DeviceMap::default(),
        };
        Ok(Box::new(IpmistatCollector { candidates: vec![ipmi_sensors, ipmitool], reporter }))
    }
}

/// The collector that runs `ipmi-sensors` or `ipmitool`.
struct IpmistatCollector {
    /// The programs to try, in order. They spell units differently, so the first that works becomes the only one.
    candidates: Vec<IpmiSensorProgram>,
    reporter: IpmiSensorReporter,
}

/// A program that lists the sensors, with the way to call it and to parse its output.
#[derive(Clone)]
struct IpmiSensorProgram {
    program: ExternalProgram,
    arguments: &'static [&'static str],
    parse_line: fn(&str) -> Option<IpmiSensorLine<'_>>,
}

/// The columns of a program's line about one sensor.
struct IpmiSensorLine<'a> {
    name: &'a str,
    /// The sensor's value, which is no number for a sensor that is discrete or absent.
    reading: &'a str,
    unit: &'a str,
}

impl Collector for IpmistatCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut errors = Vec::new();
        let input = "";
        for candidate in &self.candidates {
            let output = match candidate.program.run(candidate.arguments, input) {
                Ok(output) => output,
                Err(error) => {
                    errors.push(error.0);
                    continue;
                }
            };

            let has_readings = self.reporter.report(output.text().lines().filter_map(candidate.parse_line), round);
            if has_readings {
                self.candidates = vec![candidate.clone()];
                return output.status;
            }
            match output.status {
                Ok(()) => errors.push(candidate.program.error("it reports no reading").0),
                Err(error) => errors.push(error.0),
            }
        }
        Err(CollectError(errors.join("; ")))
    }
}

/// A helper that turns the lines about sensors into messages, and keeps each sensor's series.
struct IpmiSensorReporter {
    factory: SeriesFactory,
    /// The metrics to report. An empty list means all.
    included_metrics: Vec<String>,
    /// Each sensor's series. `None` stands for a sensor that isn't reported.
    series: DeviceMap<Option<Series>>,
}

impl IpmiSensorReporter {
    /// Adds the sensors' values to `round`. Returns `true` if any sensor had a number, even an excluded one.
    fn report<'a>(&mut self, sensors: impl Iterator<Item = IpmiSensorLine<'a>>, round: &mut CollectorRound) -> bool {
        let mut has_readings = false;
        for (position, IpmiSensorLine { name, reading, unit }) in sensors.enumerate() {
            let Some(value) = parse_finite(reading) else { continue };
            has_readings = true;

            // The key has the position, because some boards give several sensors the same name.
            let series = self.series.mark_present(&format!("{position} {name} {unit}"), || {
                let metric = metric_name(name);
                if !self.included_metrics.is_empty() && !self.included_metrics.contains(&metric) {
                    return None;
                }
                self.factory.series(&metric, ValueType::Float, &[NODE_TAG], Some(unit))
            });
            if let Some(series) = series {
                round.push(series.as_ref(), Number::Float(value));
            }
        }
        self.series.end_round();
        has_readings
    }
}

fn metric_name(sensor_name: &str) -> String {
    sensor_name.trim().to_lowercase().replace(' ', "_")
}

/// Parses `ID,NAME,TYPE,READING,UNIT,EVENT`. The name may hold commas, and so may the event, within its quotes.
fn parse_ipmi_sensors_line(line: &str) -> Option<IpmiSensorLine<'_>> {
    let (before_event, _event) = line.split_once(",'").or_else(|| line.rsplit_once(','))?;
    let (_id, columns) = before_event.split_once(',')?;

    let mut from_the_end = columns.rsplitn(4, ',').map(str::trim);
    let unit = from_the_end.next()?;
    let reading = from_the_end.next()?;
    let _sensor_type = from_the_end.next()?;
    let name = from_the_end.next()?;
    Some(IpmiSensorLine { name, reading, unit })
}

/// Parses `NAME | READING | UNIT | STATUS | ...`.
fn parse_ipmitool_line(line: &str) -> Option<IpmiSensorLine<'_>> {
    let mut columns = line.split('|').map(str::trim);
    let name = columns.next()?;
    let reading = columns.next()?;
    let unit = match columns.next()? {
        "degrees C" => "degC",
        "degrees F" => "degF",
        unit => unit,
    };
    Some(IpmiSensorLine { name, reading, unit })
}
