//! Turns Redfish's resources into metrics.
//!
//! Redfish is the REST API of a BMC, the service processor that watches a node's hardware. A resource is
//! one of its JSON documents, and a part is a component of a chassis, such as a fan or a sensor.
//!
//! Any property may be missing, or have another type than the schema's, so resources stay untyped JSON.
//!
//! A meta entry is a key and a value, such as a unit, that a message carries separately from its tags.

use ccrt_message::{Number, SeriesBuilder};
use serde_json::Value;

use crate::samples::ReceivedSamples;

/// The power that some processors report when they don't know it.
const UNKNOWN_WATTS: f64 = 65535.0;

/// The physical quantity that a reading measures, such as temperature. It supplies the meta entries `group` and `unit`
/// of the reading's message. An empty unit is left out.
#[derive(Clone, Copy)]
struct RedfishQuantity<'a> {
    group: &'static str,
    unit: &'a str,
}

const TEMPERATURE: RedfishQuantity<'_> = RedfishQuantity { group: "Temperature", unit: "degC" };
const POWER: RedfishQuantity<'_> = RedfishQuantity { group: "Energy", unit: "watts" };

fn fan_speed(unit: &str) -> RedfishQuantity<'_> {
    RedfishQuantity { group: "FanSpeed", unit }
}

/// A converter that turns the resources from one poll of one host into samples, and holds them until they are
/// delivered.
pub(super) struct RedfishReadings<'a> {
    pub(super) samples: ReceivedSamples,
    hostname: &'a str,
    meta_source: &'a str,
    excluded_metrics: &'a [String],
}

impl<'a> RedfishReadings<'a> {
    pub(super) fn new(hostname: &'a str, meta_source: &'a str, excluded_metrics: &'a [String]) -> Self {
        Self { samples: ReceivedSamples::default(), hostname, meta_source, excluded_metrics }
    }

    /// Adds the temperatures and fan speeds in a chassis's resource `Thermal`.
    pub(super) fn add_thermal(&mut self, chassis: &Value, thermal: &Value) {
        for sensor in enabled_members(&thermal["Temperatures"]) {
            let mut tags = member_tags(chassis, "temperature", sensor);
            self.add("temperature", &mut tags, TEMPERATURE, &sensor["ReadingCelsius"], Number::Float);
        }
        for fan in enabled_members(&thermal["Fans"]) {
            let mut tags = member_tags(chassis, "fan", fan);
            let quantity = fan_speed(text_property(fan, "ReadingUnits"));
            self.add("fan_speed", &mut tags, quantity, &fan["Reading"], round_to_integer);
        }
    }

    /// Adds the current, average, lowest and highest consumption in a chassis's resource `Power`.
    pub(super) fn add_power(&mut self, chassis: &Value, power: &Value) {
        for control in enabled_members(&power["PowerControl"]) {
            let mut tags = member_tags(chassis, "power_control", control);
            let statistics = &control["PowerMetrics"];
            if let Some(minutes) = finite_number(&statistics["IntervalInMin"]) {
                tags.meta("interval_in_minutes", &minutes.round().to_string());
            }
            for (metric, reading) in [
                ("consumed_watts", &control["PowerConsumedWatts"]),
                ("average_consumed_watts", &statistics["AverageConsumedWatts"]),
                ("min_consumed_watts", &statistics["MinConsumedWatts"]),
                ("max_consumed_watts", &statistics["MaxConsumedWatts"]),
            ] {
                self.add(metric, &mut tags, POWER, reading, Number::Float);
            }
        }
    }

    /// Adds the reading of one of a chassis's `Sensors`.
    ///
    /// Returns true if the sensor is of a kind that is reported, and so is worth reading again.
    pub(super) fn add_sensor(&mut self, chassis: &Value, sensor: &Value) -> bool {
        let reading_type = text_property(sensor, "ReadingType");
        let unit = text_property(sensor, "ReadingUnits");
        let physical_context = text_property(sensor, "PhysicalContext");
        let (metric, tag_prefix, quantity) = match (reading_type, unit, physical_context) {
            ("Temperature" | "", "Cel", _) | ("Temperature", "C", _) => ("temperature", "temperature", TEMPERATURE),
            ("Power" | "Current" | "", "W" | "Watts", _) => ("power", "power", POWER),
            ("AirFlow" | "Rotational", "RPM" | "{rev}/min", _) => ("fan_speed", "fan", fan_speed("RPM")),
            ("AirFlow", "Percent", _) | ("Percent", "%", "Fan") => ("fan_speed", "fan", fan_speed("Percent")),
            _ => return false,
        };

        if is_enabled(sensor) {
            let mut tags = part_tags(chassis, tag_prefix, sensor);
            set_tag(&mut tags, "sensor_id", &sensor["Id"]);
            self.add(metric, &mut tags, quantity, &sensor["Reading"], Number::Float);
        }
        !self.is_excluded(metric)
    }

    /// Adds the power and the temperature in a processor's resource `ProcessorMetrics`.
    pub(super) fn add_processor(&mut self, processor: &Value, metrics: &Value) {
        let mut tags = SeriesBuilder::default();
        tags.tag("type", "socket");
        set_tag(&mut tags, "processor_typ", &processor["ProcessorType"]);
        set_tag(&mut tags, "processor_name", &processor["Name"]);
        set_tag(&mut tags, "processor_id", &processor["Id"]);

        let watts = &metrics["ConsumedPowerWatt"];
        if finite_number(watts) != Some(UNKNOWN_WATTS) {
            self.add("consumed_power", &mut tags, POWER, watts, Number::Float);
        }
        self.add("temperature", &mut tags, TEMPERATURE, &metrics["TemperatureCelsius"], Number::Float);
    }

    fn is_excluded(&self, metric: &str) -> bool {
        self.excluded_metrics.iter().any(|excluded| excluded == metric)
    }

    /// Adds one reading, unless it is absent or its metric is excluded. `to_number` chooses the value's type.
    fn add(
        &mut self,
        metric: &str,
        tags: &mut SeriesBuilder,
        quantity: RedfishQuantity<'_>,
        reading: &Value,
        to_number: fn(f64) -> Number,
    ) {
        if reading.is_null() || self.is_excluded(metric) {
            return;
        }
        let Some(value) = finite_number(reading) else {
            let refused_readings = 1;
            self.samples
                .refuse(refused_readings, format_args!("{}: a reading of {metric} is no number", self.hostname));
            return;
        };

        tags.rename(metric).tag("hostname", self.hostname);
        tags.meta("source", self.meta_source).meta("group", quantity.group);
        if !quantity.unit.is_empty() {
            tags.meta("unit", quantity.unit);
        }
        self.samples.add(tags, ccrt_system::now(), to_number(value));
    }
}

fn round_to_integer(reading: f64) -> Number {
    Number::Int(reading.round() as i64)
}

/// Returns a property of a resource, or an empty string if the property is absent or no string.
fn text_property<'a>(resource: &'a Value, property: &str) -> &'a str {
    resource[property].as_str().unwrap_or_default()
}

/// Returns true if a part's state is `Enabled`, or if the part has no state.
fn is_enabled(part: &Value) -> bool {
    matches!(text_property(&part["Status"], "State"), "" | "Enabled")
}

/// Returns the enabled parts in a list. A value that is no list has none.
fn enabled_members(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten().filter(|part| is_enabled(part))
}

/// Returns a property as a finite number, even if the service has sent it as a string.
fn finite_number(property: &Value) -> Option<f64> {
    let number: f64 = match property {
        Value::String(text) => text.trim().parse().ok()?,
        _ => property.as_f64()?,
    };
    number.is_finite().then_some(number)
}

/// Returns the tags of a part of a chassis, such as a fan. The keys of the part's own tags start with `prefix`.
fn part_tags(chassis: &Value, prefix: &str, part: &Value) -> SeriesBuilder {
    let mut tags = SeriesBuilder::default();
    tags.tag("type", "node");
    set_tag(&mut tags, "chassis_typ", &chassis["ChassisType"]);
    set_tag(&mut tags, "chassis_name", &chassis["Name"]);
    set_tag(&mut tags, &format!("{prefix}_name"), &part["Name"]);
    set_tag(&mut tags, &format!("{prefix}_physical_context"), &part["PhysicalContext"]);
    tags
}

/// Returns the tags of a part that is an item of a list in `Thermal` or `Power`.
fn member_tags(chassis: &Value, prefix: &str, member: &Value) -> SeriesBuilder {
    let mut tags = part_tags(chassis, prefix, member);
    set_tag(&mut tags, &format!("{prefix}_id"), &member["Id"]);
    set_tag(&mut tags, &format!("{prefix}_member_id"), &member["MemberId"]);
    tags
}

/// Sets a tag to a property, if that is a number or a string that isn't empty.
fn set_tag(tags: &mut SeriesBuilder, key: &str, property: &Value) {
    match property {
        Value::String(text) if !text.is_empty() => {
            tags.tag(key, text);
        }
        Value::Number(number) => {
            tags.tag(key, &number.to_string());
        }
        _ => {}
    }
}
