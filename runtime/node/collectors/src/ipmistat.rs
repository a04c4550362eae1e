//! `ipmi-sensors` or `ipmitool`: the sensors of the board's management controller.

use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;

use crate::devices::Devices;
use crate::metrics::{ANY_NAME, Metrics, NODE};
use crate::program::{Program, timeout};
use crate::{CollectError, Collector, CollectorRound};

/// Controllers take seconds to list their sensors.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

struct Ipmistat {
    /// In the order in which they are tried. They spell units differently, so the first that
    /// works is kept alone.
    tools: Vec<Tool>,
    sensors: Sensors,
}

#[derive(Clone)]
struct Tool {
    program: Program,
    arguments: &'static [&'static str],
    /// A line's sensor, reading and unit.
    parse: fn(&str) -> Option<[&str; 3]>,
}

struct Sensors {
    metrics: Metrics,
    /// Empty for all.
    included: Vec<String>,
    series: Devices<Option<Series>>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, _: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let timeout = timeout(options, DEFAULT_TIMEOUT)?;
    let uses_sudo = options.or_default("use_sudo")?;
    let mut program = |name, key| Program::new(name, timeout).with_sudo(uses_sudo).at(options, key);
    let tools = vec![
        Tool {
            program: program("ipmi-sensors", "ipmisensors_path")?,
            arguments: &["--comma-separated-output", "--sdr-cache-recreate"],
            parse: parse_ipmi_sensors,
        },
        Tool { program: program("ipmitool", "ipmitool_path")?, arguments: &["sensor"], parse: parse_ipmitool },
    ];
    let included: Vec<String> = options.or_default("include_metrics")?;
    let sensors = Sensors {
        metrics: Metrics::read(options, ("IpmiCollector", "IPMI"), ANY_NAME)?,
        included: included.iter().map(|name| metric_name(name)).filter(|name| !name.is_empty()).collect(),
        series: Devices::default(),
    };
    Ok(Box::new(Ipmistat { tools, sensors }))
}

impl Collector for Ipmistat {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut failures = Vec::new();
        for tool in &self.tools {
            let failure = match tool.program.run(tool.arguments, "") {
                Ok(output) if self.sensors.report(output.text().lines().filter_map(tool.parse), round) => {
                    self.tools = vec![tool.clone()];
                    return output.status;
                }
                Ok(output) => output.status.err().unwrap_or_else(|| tool.program.failure("it reports no reading")),
                Err(failure) => failure,
            };
            failures.push(failure.0);
        }
        Err(CollectError(failures.join("; ")))
    }
}

impl Sensors {
    /// Returns whether any sensor had a number. Discrete and absent ones have none.
    fn report<'a>(&mut self, sensors: impl Iterator<Item = [&'a str; 3]>, round: &mut CollectorRound) -> bool {
        let mut has_readings = false;
        for (position, [sensor, reading, unit]) in sensors.enumerate() {
            let Some(value) = reading.parse().ok().map(Number::Float).filter(|value| value.is_finite()) else {
                continue;
            };
            has_readings = true;
            let series = || {
                let name = metric_name(sensor);
                let is_included = self.included.is_empty() || self.included.contains(&name);
                is_included.then(|| self.metrics.series(&name, ValueType::Float, &[NODE], Some(unit)))?
            };
            // Some boards give several sensors one name.
            self.series
                .visit(&format!("{position} {sensor} {unit}"), series, |series| round.push(series.as_ref(), value));
        }
        self.series.end_round();
        has_readings
    }
}

fn metric_name(sensor: &str) -> String {
    sensor.trim().to_lowercase().replace(' ', "_")
}

/// `ID,NAME,TYPE,READING,UNIT,EVENT`. The name may hold commas, and so may the event, in its quotes.
fn parse_ipmi_sensors(line: &str) -> Option<[&str; 3]> {
    let (before_event, _) = line.split_once(",'").or_else(|| line.rsplit_once(','))?;
    let mut columns = before_event.split_once(',')?.1.rsplitn(4, ',').map(str::trim);
    let unit = columns.next()?;
    let reading = columns.next()?;
    Some([columns.nth(1)?, reading, unit])
}

/// `NAME | READING | UNIT | STATUS | ...`
fn parse_ipmitool(line: &str) -> Option<[&str; 3]> {
    let mut columns = line.split('|').map(str::trim);
    let sensor = columns.next()?;
    let reading = columns.next()?;
    let unit = match columns.next()? {
        "degrees C" => "degC",
        "degrees F" => "degF",
        unit => unit,
    };
    Some([sensor, reading, unit])
}
