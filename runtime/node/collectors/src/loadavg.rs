//! `/proc/loadavg`: load averages and the number of processes.

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;

use crate::files::read_text;
use crate::metrics::{Metrics, NODE};
use crate::{CollectError, Collector, CollectorRound};

const COLUMNS: [(&str, ValueType); 5] = [
    ("load_one", ValueType::Float),
    ("load_five", ValueType::Float),
    ("load_fifteen", ValueType::Float),
    ("proc_run", ValueType::Int),
    ("proc_total", ValueType::Int),
];

struct Loadavg {
    path: PathBuf,
    series: [Option<Series>; COLUMNS.len()],
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let metrics = Metrics::read(options, ("LoadavgCollector", "LOAD"), COLUMNS.map(|column| column.0))?;
    let series = COLUMNS.map(|(name, value_type)| metrics.series(name, value_type, &[NODE], None));
    Ok(Box::new(Loadavg { path: host.path("/proc/loadavg"), series }))
}

impl Collector for Loadavg {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let text = read_text(&self.path)?;
        let mut words = text.split_ascii_whitespace().flat_map(|word| word.split('/'));
        let mut result = Ok(());
        for ((name, value_type), series) in COLUMNS.into_iter().zip(&self.series) {
            let value = words.next().and_then(|word| match value_type {
                ValueType::Int => word.parse().ok().map(Number::Int),
                _ => word.parse().ok().map(Number::Float),
            });
            match value.filter(|value| value.is_finite()) {
                Some(value) => round.push(series.as_ref(), value),
                None => {
                    result = result
                        .and(Err(CollectError::in_file(&self.path, format_args!("there is no number for {name}"))))
                }
            }
        }
        result
    }
}
