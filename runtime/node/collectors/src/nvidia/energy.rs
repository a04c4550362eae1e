//! Reports a GPU's energy counter as a total, a difference and an average power.
//!
//! NVML is NVIDIA's library for managing GPUs. A round is one call of a collector.

use std::time::Instant;

use ccrt_message::{Number, Series, ValueType};
use nvml_wrapper::Device;

use super::error::if_supported;
use crate::counter::MonotonicCounter;
use crate::error::{CollectError, FirstFailure};
use crate::round::CollectorRound;
use crate::series::SeriesFactory;

const TOTAL_METRIC: &str = "nv_energy_abs";
const DIFFERENCE_METRIC: &str = "nv_energy";
const POWER_METRIC: &str = "nv_average_power";

pub(super) const METRIC_NAMES: [&str; 3] = [TOTAL_METRIC, DIFFERENCE_METRIC, POWER_METRIC];

/// One GPU's energy counter, and the series that are made from it. A series is `None` if its metric is excluded.
pub(super) struct GpuEnergyCounter {
    total_series: Option<Series>,
    difference_series: Option<Series>,
    power_series: Option<Series>,
    millijoules: MonotonicCounter,
    /// The moment of the previous round, or `None` before the first.
    previous_round: Option<Instant>,
}

impl GpuEnergyCounter {
    pub(super) fn new(factory: &SeriesFactory, tags: &[(&str, &str)]) -> Self {
        Self {
            total_series: factory.series(TOTAL_METRIC, ValueType::Uint, tags, Some("Joules")),
            difference_series: factory.series(DIFFERENCE_METRIC, ValueType::Uint, tags, Some("Joules")),
            power_series: factory.series(POWER_METRIC, ValueType::Uint, tags, Some("watts")),
            millijoules: MonotonicCounter::default(),
            previous_round: None,
        }
    }

    /// Reads the counter and adds its metrics to `round`. NVML isn't asked if all three metrics are excluded.
    pub(super) fn report(&mut self, gpu: &Device<'_>, round: &mut CollectorRound) -> Result<(), CollectError> {
        if self.total_series.is_none() && self.difference_series.is_none() && self.power_series.is_none() {
            return Ok(());
        }

        // A failed reading advances the counter too, so that the next difference doesn't span two rounds.
        let mut failure = FirstFailure::default();
        let answer = if_supported(gpu.total_energy_consumption());
        // The total is `None` both after a failure and on a GPU that has no such counter.
        let total = failure.check(answer).flatten();
        let seconds = round.seconds_since(&mut self.previous_round);
        let increase = self.millijoules.advance(total);

        if let Some(millijoules) = total {
            round.push(self.total_series.as_ref(), Number::Uint(millijoules / 1000));
        }
        if let Some(millijoules) = increase {
            round.push(self.difference_series.as_ref(), Number::Uint(millijoules / 1000));
            if let Some(seconds) = seconds {
                let milliwatts = (millijoules as f64 / seconds) as u64;
                round.push(self.power_series.as_ref(), Number::Uint(milliwatts / 1000));
            }
        }
        failure.into_result()
    }
}
