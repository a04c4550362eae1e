//! Turns the lines that `ipmi-sensors` prints into metrics.
//!
//! A meta entry is a key and a value, such as a unit, that a message carries separately from its tags.

use ccrt_message::{Number, SeriesBuilder};
use ccrt_network::excerpt;

use crate::samples::ReceivedSamples;

/// The earliest position of the reading among a line's cells, after the sensor's id, name and type.
const FIRST_READING_CELL: usize = 3;

/// Returns the metrics in what `ipmi-sensors` has printed for one host.
pub(crate) fn parse_output(
    output: &[u8],
    hostname: &str,
    meta_source: &str,
    excluded_metrics: &[String],
) -> ReceivedSamples {
    let mut samples = ReceivedSamples::default();
    for line in String::from_utf8_lossy(output).lines().filter(|line| !line.trim().is_empty()) {
        let Some(sensor) = IpmiSensorReading::parse(line) else {
            let refused_lines = 1;
            samples.refuse(refused_lines, format_args!("{hostname}: no sensor's line: {}", excerpt(line.as_bytes())));
            continue;
        };
        let Some(reading) = sensor.reading else { continue };
        let Some(metric) = sensor.to_metric() else { continue };
        if excluded_metrics.iter().any(|excluded| excluded == metric.name) {
            continue;
        }

        let mut builder = SeriesBuilder::new(metric.name);
        builder.tag("hostname", hostname).tag("type", "node").tag("name", metric.sensor_name);
        builder.meta("source", meta_source).meta("group", "IPMI").meta("unit", metric.unit);
        // Each sample gets a time of its own, so that a database keeps both of two sensors with one name.
        samples.add(&mut builder, ccrt_system::now(), Number::Float(reading));
    }
    samples
}

/// One sensor's reading, parsed from a line such as `n1-bmc: 4,CPU1 Temp,Temperature,41.00,degrees C,'OK'`.
struct IpmiSensorReading<'a> {
    /// The sensor's name in lower case, with underscores for spaces, and without a leading number such as `01-`.
    name: String,
    /// The sensor's type in lower case, such as `temperature`.
    sensor_type: String,
    /// The sensor's value. `None` stands for `N/A`.
    reading: Option<f64>,
    /// The unit as the program prints it, such as `degrees C`.
    unit: &'a str,
}

/// The metric name, tag and unit under which one sensor's readings are sent.
struct IpmiSensorMetric<'a> {
    /// The metric's name, such as `power`.
    name: &'static str,
    /// The value of the tag `name`.
    sensor_name: &'a str,
    /// The value of the meta entry `unit`.
    unit: &'static str,
}

impl<'a> IpmiSensorReading<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (_host, csv) = line.split_once(": ")?;
        let cells: Vec<_> = csv.split(',').collect();

        // Nothing is quoted, so the commas in a name shift the later cells. The reading shows by how much.
        let reading_index = (FIRST_READING_CELL..cells.len())
            .find(|&index| cells[index] == "N/A" || cells[index].parse::<f64>().is_ok())?;
        let type_index = reading_index - 1;

        let name = cells[1..type_index].join(",").trim().replace(' ', "_").to_lowercase();
        let is_numbered = matches!(name.as_bytes(), [b'0'..=b'9', b'0'..=b'9', b'-', _, ..]);
        Some(Self {
            name: if is_numbered { name["01-".len()..].into() } else { name },
            sensor_type: cells[type_index].to_lowercase(),
            reading: cells[reading_index].parse().ok(),
            unit: cells.get(reading_index + 1)?,
        })
    }

    /// Returns the sensor's metric, or `None` if sensors of this kind aren't reported.
    fn to_metric(&self) -> Option<IpmiSensorMetric<'_>> {
        let sensor = self.name.as_str();
        let (name, sensor_name, unit) = match (self.sensor_type.as_str(), self.unit) {
            (_, "Watts") => ("power", shorten(sensor, "pwr_", &["_power", "_pwr"]), "Watts"),
            ("voltage", "Volts") => ("voltage", shorten(sensor, "volt_", &[]), "Volts"),
            ("current", "Amps") => ("current", sensor, "Ampere"),
            ("temperature", "degrees C") => ("temperature", shorten(sensor, "", &["_temp"]), "degC"),
            ("temperature", "degrees F") => ("temperature", shorten(sensor, "", &["_temp"]), "degF"),
            ("fan", "RPM") => ("fan_speed", shorten(sensor, "spd_", &["_tach"]), "RPM"),
            ("cooling device" | "other units based sensor", "CFM") if sensor == "system_air_flow" => {
                ("air_flow", "system", "CubicFeetPerMinute")
            }
            ("processor" | "other units based sensor", "%" | "unspecified") => {
                match sensor.strip_suffix("_utilization")? {
                    component @ ("cpu" | "io" | "mem" | "sys") => ("utilization", component, "percent"),
                    _ => return None,
                }
            }
            _ => return None,
        };
        Some(IpmiSensorMetric { name, sensor_name, unit })
    }
}

/// Removes the prefix and the suffixes that only repeat the metric's name from a sensor's name.
fn shorten<'a>(mut name: &'a str, prefix: &str, suffixes: &[&str]) -> &'a str {
    for suffix in suffixes {
        name = name.strip_suffix(suffix).unwrap_or(name);
    }
    name.strip_prefix(prefix).unwrap_or(name)
}
