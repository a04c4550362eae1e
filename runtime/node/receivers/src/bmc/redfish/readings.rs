//! From Redfish's resources to metrics. Any property may be missing, or of another type than the
//! schema's.

use ccrt_message::{Number, SeriesBuilder};
use serde_json::Value;

use crate::samples::Samples;

/// What some processors report for their power when they don't know it.
const UNKNOWN_WATTS: f64 = 65535.0;

/// The meta `group` and `unit`.
type Quantity<'a> = (&'static str, &'a str);

const TEMPERATURE: Quantity<'_> = ("Temperature", "degC");
const POWER: Quantity<'_> = ("Energy", "watts");
const FAN_GROUP: &str = "FanSpeed";

/// The metrics of one poll of one host.
pub(super) struct Readings<'a> {
    pub(super) samples: Samples,
    hostname: &'a str,
    source: &'a str,
    excluded_metrics: &'a [String],
}

impl<'a> Readings<'a> {
    pub(super) fn new(hostname: &'a str, source: &'a str, excluded_metrics: &'a [String]) -> Self {
        Self { samples: Samples::default(), hostname, source, excluded_metrics }
    }

    pub(super) fn add_thermal(&mut self, chassis: &Value, thermal: &Value) {
        for sensor in enabled(&thermal["Temperatures"]) {
            let mut tags = member_tags(chassis, "temperature", sensor);
            self.add("temperature", &mut tags, TEMPERATURE, &sensor["ReadingCelsius"], Number::Float);
        }
        for fan in enabled(&thermal["Fans"]) {
            let speed = (FAN_GROUP, fan["ReadingUnits"].as_str().unwrap_or_default());
            let whole = |reading: f64| Number::Int(reading.round() as i64);
            self.add("fan_speed", &mut member_tags(chassis, "fan", fan), speed, &fan["Reading"], whole);
        }
    }

    pub(super) fn add_power(&mut self, chassis: &Value, power: &Value) {
        for control in enabled(&power["PowerControl"]) {
            let mut tags = member_tags(chassis, "power_control", control);
            let window = &control["PowerMetrics"];
            if let Some(minutes) = number(&window["IntervalInMin"]) {
                tags.meta("interval_in_minutes", &minutes.round().to_string());
            }
            for (metric, reading) in [
                ("consumed_watts", &control["PowerConsumedWatts"]),
                ("average_consumed_watts", &window["AverageConsumedWatts"]),
                ("min_consumed_watts", &window["MinConsumedWatts"]),
                ("max_consumed_watts", &window["MaxConsumedWatts"]),
            ] {
                self.add(metric, &mut tags, POWER, reading, Number::Float);
            }
        }
    }

    /// Returns whether the sensor is of a kind that is reported, and so worth reading again.
    pub(super) fn add_sensor(&mut self, chassis: &Value, sensor: &Value) -> bool {
        let [kind, unit, context] =
            ["ReadingType", "ReadingUnits", "PhysicalContext"].map(|key| sensor[key].as_str().unwrap_or_default());
        let (metric, prefix, quantity) = match (kind, unit, context) {
            ("Temperature" | "", "Cel", _) | ("Temperature", "C", _) => ("temperature", "temperature", TEMPERATURE),
            ("Power" | "Current" | "", "W" | "Watts", _) => ("power", "power", POWER),
            ("AirFlow" | "Rotational", "RPM" | "{rev}/min", _) => ("fan_speed", "fan", (FAN_GROUP, "RPM")),
            ("AirFlow", "Percent", _) | ("Percent", "%", "Fan") => ("fan_speed", "fan", (FAN_GROUP, "Percent")),
            _ => return false,
        };
        if is_enabled(sensor) {
            let mut tags = part_tags(chassis, prefix, sensor);
            set_tag(&mut tags, "sensor_id", &sensor["Id"]);
            self.add(metric, &mut tags, quantity, &sensor["Reading"], Number::Float);
        }
        !self.is_excluded(metric)
    }

    pub(super) fn add_processor(&mut self, processor: &Value, metrics: &Value) {
        let mut tags = SeriesBuilder::default();
        tags.tag("type", "socket");
        for (key, property) in [("processor_typ", "ProcessorType"), ("processor_name", "Name"), ("processor_id", "Id")]
        {
            set_tag(&mut tags, key, &processor[property]);
        }
        if number(&metrics["ConsumedPowerWatt"]) != Some(UNKNOWN_WATTS) {
            self.add("consumed_power", &mut tags, POWER, &metrics["ConsumedPowerWatt"], Number::Float);
        }
        self.add("temperature", &mut tags, TEMPERATURE, &metrics["TemperatureCelsius"], Number::Float);
    }

    fn is_excluded(&self, metric: &str) -> bool {
        self.excluded_metrics.iter().any(|excluded| excluded == metric)
    }

    fn add(
        &mut self,
        metric: &str,
        tags: &mut SeriesBuilder,
        (group, unit): Quantity<'_>,
        reading: &Value,
        typed: fn(f64) -> Number,
    ) {
        if reading.is_null() || self.is_excluded(metric) {
            return;
        }
        let Some(value) = number(reading) else {
            return self.samples.refuse(1, format_args!("{}: a reading of {metric} is no number", self.hostname));
        };
        tags.rename(metric).tag("hostname", self.hostname).meta("source", self.source).meta("group", group);
        if !unit.is_empty() {
            tags.meta("unit", unit);
        }
        self.samples.add(tags, ccrt_system::now(), typed(value));
    }
}

fn is_enabled(part: &Value) -> bool {
    matches!(part["Status"]["State"].as_str(), None | Some("" | "Enabled"))
}

fn enabled(parts: &Value) -> impl Iterator<Item = &Value> {
    parts.as_array().into_iter().flatten().filter(|part| is_enabled(part))
}

fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()).filter(|number| number.is_finite())
}

/// The tags of a part of a chassis.
fn part_tags(chassis: &Value, prefix: &str, part: &Value) -> SeriesBuilder {
    let mut tags = SeriesBuilder::default();
    tags.tag("type", "node");
    set_tag(&mut tags, "chassis_typ", &chassis["ChassisType"]);
    set_tag(&mut tags, "chassis_name", &chassis["Name"]);
    set_tag(&mut tags, &format!("{prefix}_name"), &part["Name"]);
    set_tag(&mut tags, &format!("{prefix}_physical_context"), &part["PhysicalContext"]);
    tags
}

/// The tags of a part that is an item of a list in `Thermal` or `Power`.
fn member_tags(chassis: &Value, prefix: &str, member: &Value) -> SeriesBuilder {
    let mut tags = part_tags(chassis, prefix, member);
    set_tag(&mut tags, &format!("{prefix}_id"), &member["Id"]);
    set_tag(&mut tags, &format!("{prefix}_member_id"), &member["MemberId"]);
    tags
}

fn set_tag(tags: &mut SeriesBuilder, key: &str, property: &Value) {
    match property {
        Value::String(text) if !text.is_empty() => tags.tag(key, text),
        Value::Number(number) => tags.tag(key, &number.to_string()),
        _ => tags,
    };
}
