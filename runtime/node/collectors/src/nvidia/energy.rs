//! A GPU's energy counter.

use std::time::Instant;

use ccrt_message::{Number, Series, ValueType};
use nvml_wrapper::Device;

use super::supported;
use crate::counter::Counter;
use crate::metrics::Metrics;
use crate::{CollectError, CollectorRound};

/// The total, the difference and the rate, with their units.
const METRICS: [(&str, &str); 3] =
    [("nv_energy_abs", "Joules"), ("nv_energy", "Joules"), ("nv_average_power", "watts")];

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    METRICS.into_iter().map(|metric| metric.0)
}

pub(super) struct Energy {
    series: [Option<Series>; METRICS.len()],
    millijoules: Counter,
    previous: Option<Instant>,
}

impl Energy {
    pub(super) fn new(metrics: &Metrics, tags: &[(&str, &str)]) -> Self {
        let series = METRICS.map(|(name, unit)| metrics.series(name, ValueType::Uint, tags, Some(unit)));
        Self { series, millijoules: Counter::default(), previous: None }
    }

    pub(super) fn read(&mut self, gpu: &Device<'_>, round: &mut CollectorRound) -> Result<(), CollectError> {
        if self.series.iter().all(Option::is_none) {
            return Ok(());
        }
        let answer = supported(gpu.total_energy_consumption());
        let seconds = round.seconds_since(&mut self.previous);
        let total = answer.clone().unwrap_or_default();
        let increase = self.millijoules.advance(total);
        let rate = increase.zip(seconds).map(|(increase, seconds)| (increase as f64 / seconds) as u64);
        for (series, thousandths) in self.series.iter().zip([total, increase, rate]) {
            thousandths.inspect(|thousandths| round.push(series.as_ref(), Number::Uint(thousandths / 1000)));
        }
        answer.map(drop)
    }
}
