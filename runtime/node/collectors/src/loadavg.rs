//! The collector `loadavg`, which reports the load averages and the number of processes.

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, Located};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;
use procfs::{FromRead, LoadAverage};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::error::{CollectError, FirstFailure};
use crate::files::{parse_finite, read_text};
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

/// The name and type of each metric, in the order of the file's columns.
const METRICS: [(&str, ValueType); 5] = [
    ("load_one", ValueType::Float),
    ("load_five", ValueType::Float),
    ("load_fifteen", ValueType::Float),
    ("proc_run", ValueType::Int),
    ("proc_total", ValueType::Int),
];

/// The options of the collector `loadavg`, as written in the configuration file.
///
/// The collector reports the load averages, and the number of running and of all processes.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct LoadavgConfig {
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
}

impl NativeCollectorConfig for LoadavgConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let names = METRICS.map(|(name, _)| name);
        let factory = SeriesFactory::new("LoadavgCollector", "LOAD").excluding(&self.exclude_metrics, names);
        let series = METRICS.map(|(name, value_type)| factory.series(name, value_type, &[NODE_TAG], None));
        Ok(Box::new(LoadavgCollector { path: host.path("/proc/loadavg"), series }))
    }
}

/// The collector that reads `/proc/loadavg`.
struct LoadavgCollector {
    path: PathBuf,
    /// A series for each of [`METRICS`], or `None` where the metric is excluded.
    series: [Option<Series>; METRICS.len()],
}

impl Collector for LoadavgCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let values = parse_values(&read_text(&self.path)?);

        let mut failure = FirstFailure::default();
        for (index, (name, _)) in METRICS.into_iter().enumerate() {
            match values[index] {
                Some(value) => round.push(self.series[index].as_ref(), value),
                None => {
                    failure.record(CollectError::in_file(&self.path, format_args!("there is no number for {name}")))
                }
            }
        }
        failure.into_result()
    }
}

/// Parses a line such as `0.52 0.40 0.31 2/131 77` into a value for each metric, or `None` where the line has none.
fn parse_values(line: &str) -> [Option<Number>; METRICS.len()] {
    if let Ok(load) = LoadAverage::from_read(line.as_bytes()) {
        return [
            widen_average(load.one),
            widen_average(load.five),
            widen_average(load.fifteen),
            Some(Number::Int(load.cur.into())),
            Some(Number::Int(load.max.into())),
        ];
    }

    // procfs refuses the whole line if one column is missing or malformed. The other columns are still reported.
    let mut words = line.split_ascii_whitespace().flat_map(|word| word.split('/'));
    METRICS.map(|(_, value_type)| match value_type {
        ValueType::Int => words.next()?.parse().ok().map(Number::Int),
        _ => parse_finite(words.next()?).map(Number::Float),
    })
}

/// Converts procfs's `f32` by way of its decimal digits, since a cast would turn 0.52 into 0.5199999809.
fn widen_average(average: f32) -> Option<Number> {
    parse_finite(&average.to_string()).map(Number::Float)
}
