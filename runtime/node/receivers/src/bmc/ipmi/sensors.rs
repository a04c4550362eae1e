//! From the lines of `ipmi-sensors` to metrics.

use ccrt_message::{Number, SeriesBuilder};
use ccrt_network::excerpt;

use crate::samples::Samples;

/// A line such as `n1-bmc: 4,CPU1 Temp,Temperature,41.00,degrees C,'OK'`.
struct Sensor<'a> {
    /// In lower case, with underscores, and without a leading number such as `01-`.
    name: String,
    /// In lower case.
    kind: String,
    reading: Option<f64>,
    unit: &'a str,
}

/// The metrics in what the program printed for one host.
pub(crate) fn read(output: &[u8], hostname: &str, source: &str, excluded_metrics: &[String]) -> Samples {
    let mut samples = Samples::default();
    for line in String::from_utf8_lossy(output).lines().filter(|line| !line.trim().is_empty()) {
        let Some(sensor) = Sensor::parse(line) else {
            samples.refuse(1, format_args!("{hostname}: no sensor's line: {}", excerpt(line.as_bytes())));
            continue;
        };
        if let (Some(reading), Some((metric, name, unit))) = (sensor.reading, sensor.classify())
            && !excluded_metrics.iter().any(|excluded| excluded == metric)
        {
            let mut builder = SeriesBuilder::new(metric);
            builder.tag("hostname", hostname).tag("type", "node").tag("name", name);
            builder.meta("source", source).meta("group", "IPMI").meta("unit", unit);
            // A time for each, so that a database keeps both of two sensors with one name.
            samples.add(&mut builder, ccrt_system::now(), Number::Float(reading));
        }
    }
    samples
}

impl<'a> Sensor<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let cells: Vec<_> = line.split_once(": ")?.1.split(',').collect();
        // Nothing is quoted, so a name's commas shift the later cells.
        let at = (3..cells.len()).find(|&at| cells[at] == "N/A" || cells[at].parse::<f64>().is_ok())?;
        let name = cells[1..at - 1].join(",").trim().replace(' ', "_").to_lowercase();
        let is_numbered = matches!(name.as_bytes(), [b'0'..=b'9', b'0'..=b'9', b'-', _, ..]);
        Some(Self {
            name: if is_numbered { name[3..].into() } else { name },
            kind: cells[at - 1].to_lowercase(),
            reading: cells[at].parse().ok(),
            unit: cells.get(at + 1)?,
        })
    }

    /// The metric, the tag `name` and the unit, if the sensor is of a kind that is reported.
    fn classify(&self) -> Option<(&'static str, &str, &'static str)> {
        let name = self.name.as_str();
        Some(match (self.kind.as_str(), self.unit) {
            (_, "Watts") => ("power", shorten(name, "pwr_", &["_power", "_pwr"]), "Watts"),
            ("voltage", "Volts") => ("voltage", shorten(name, "volt_", &[]), "Volts"),
            ("current", "Amps") => ("current", name, "Ampere"),
            ("temperature", "degrees C") => ("temperature", shorten(name, "", &["_temp"]), "degC"),
            ("temperature", "degrees F") => ("temperature", shorten(name, "", &["_temp"]), "degF"),
            ("fan", "RPM") => ("fan_speed", shorten(name, "spd_", &["_tach"]), "RPM"),
            ("cooling device" | "other units based sensor", "CFM") if name == "system_air_flow" => {
                ("air_flow", "system", "CubicFeetPerMinute")
            }
            ("processor" | "other units based sensor", "%" | "unspecified") => {
                let part = name.strip_suffix("_utilization").filter(|part| ["cpu", "io", "mem", "sys"].contains(part));
                ("utilization", part?, "percent")
            }
            _ => return None,
        })
    }
}

/// A name without the words that only repeat its metric.
fn shorten<'a>(name: &'a str, prefix: &str, suffixes: &[&str]) -> &'a str {
    let name = suffixes.iter().fold(name, |name, suffix| name.strip_suffix(suffix).unwrap_or(name));
    name.strip_prefix(prefix).unwrap_or(name)
}
