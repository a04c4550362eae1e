//! Reports the counters of devices as totals, differences and rates.
//!
//! A collector describes its metrics once, as [`CounterMetric`]s. In each round (one call of the collector) it passes a
//! row of readings for each device to its [`CounterReporter`]. A metric is the sum of one or more columns of that row.
//!
//! A meta entry is a key and a value, such as a unit, that a message carries separately from its tags.

use std::ops::Range;
use std::time::Instant;

use ccrt_config::Located;
use ccrt_message::{Number, Series, ValueType};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::counter::{MonotonicCounter, signed_count};
use crate::devices::DeviceMap;
use crate::round::CollectorRound;
use crate::series::SeriesFactory;

/// The options that choose whether a collector sends its counters as totals or rates, as written in the configuration
/// file.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RawTotalAndRateConfig {
    /// Sends each counter's current value. The default is `true`.
    send_abs_values: Option<bool>,
    /// Sends each counter's increase per second. The default is `false`.
    send_derived_values: bool,
}

impl RawTotalAndRateConfig {
    pub(crate) fn sends_totals(&self) -> bool {
        self.send_abs_values.unwrap_or(true)
    }

    pub(crate) fn sends_rates(&self) -> bool {
        self.send_derived_values
    }
}

/// The options that choose whether a collector sends its counters as totals, differences or rates, as written in the
/// configuration file.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RawTotalDifferenceAndRateConfig {
    /// Sends each counter's current value. The default is `true`, unless differences or rates are turned on.
    send_abs_values: Option<bool>,
    /// Sends each counter's increase since the previous round. The default is `false`.
    send_diff_values: bool,
    /// Sends each counter's increase per second. The default is `false`.
    send_derived_values: bool,
}

impl RawTotalDifferenceAndRateConfig {
    pub(crate) fn sends_totals(&self) -> bool {
        self.send_abs_values.unwrap_or(!self.send_diff_values && !self.send_derived_values)
    }

    pub(crate) fn sends_differences(&self) -> bool {
        self.send_diff_values
    }

    pub(crate) fn sends_rates(&self) -> bool {
        self.send_derived_values
    }
}

/// The value that a metric reports for a counter: its total, its increase or its rate.
#[derive(Clone, Copy, PartialEq)]
enum CounterForm {
    /// The counter's current value.
    Total,
    /// The counter's increase since the previous round.
    Difference,
    /// The counter's increase per unit of time.
    Rate,
}

/// The definition of a metric that is made from the sum of some of a device's counters.
pub(crate) struct CounterMetric {
    name: String,
    form: CounterForm,
    value_type: ValueType,
    /// The positions of the counters to sum, in a device's row of readings.
    columns: Range<usize>,
    unit: Option<String>,
    /// The number that the sum is multiplied by.
    factor: u64,
    /// The time unit of a rate: 1 for a rate per second, and 1e9 for a rate per nanosecond.
    time_units_per_second: f64,
    /// False if the options have turned the metric off. Its name is then still valid in the configuration key
    /// `exclude_metrics`.
    is_enabled: bool,
}

impl CounterMetric {
    pub(crate) fn total(name: impl Into<String>, columns: Range<usize>) -> Self {
        Self {
            name: name.into(),
            form: CounterForm::Total,
            value_type: ValueType::Int,
            columns,
            unit: None,
            factor: 1,
            time_units_per_second: 1.0,
            is_enabled: true,
        }
    }

    pub(crate) fn difference(name: impl Into<String>, columns: Range<usize>) -> Self {
        Self { form: CounterForm::Difference, ..Self::total(name, columns) }
    }

    pub(crate) fn rate(name: impl Into<String>, columns: Range<usize>) -> Self {
        Self { form: CounterForm::Rate, value_type: ValueType::Float, ..Self::total(name, columns) }
    }

    /// Sets the meta entry `unit`. An empty unit counts as none.
    pub(crate) fn with_unit(self, unit: impl Into<String>) -> Self {
        Self { unit: Some(unit.into()), ..self }
    }

    /// Sends a total or a difference as an unsigned integer, instead of a signed one.
    pub(crate) fn unsigned(self) -> Self {
        Self { value_type: ValueType::Uint, ..self }
    }

    pub(crate) fn multiplied_by(self, factor: u64) -> Self {
        Self { factor, ..self }
    }

    /// Makes a rate the increase per nanosecond, instead of per second.
    pub(crate) fn per_nanosecond(self) -> Self {
        Self { time_units_per_second: 1e9, ..self }
    }

    pub(crate) fn enabled_if(self, is_enabled: bool) -> Self {
        Self { is_enabled, ..self }
    }

    /// Calculates the metric from a device's readings, or from their increases over `elapsed_seconds`.
    ///
    /// Returns `None` unless all of the metric's counters are known, since a part of a sum would look like a reset.
    fn value(
        &self,
        readings: &[Option<u64>],
        increases: &[Option<u64>],
        elapsed_seconds: Option<f64>,
    ) -> Option<Number> {
        let row = if self.form == CounterForm::Total { readings } else { increases };
        let mut sum = 0_u128;
        for &count in row.get(self.columns.clone())? {
            sum += u128::from(count?);
        }
        let sum = sum.saturating_mul(self.factor.into());

        if self.form == CounterForm::Rate {
            return Some(Number::Float(sum as f64 / (elapsed_seconds? * self.time_units_per_second)));
        }
        let sum = u64::try_from(sum).unwrap_or(u64::MAX);
        match self.value_type {
            ValueType::Uint => Some(Number::Uint(sum)),
            _ => Some(signed_count(sum)),
        }
    }
}

/// A helper that turns the counters of all of a collector's devices into messages, and remembers them for the next
/// round.
pub(crate) struct CounterReporter {
    factory: SeriesFactory,
    /// The metrics that are enabled and not excluded.
    metrics: Vec<CounterMetric>,
    devices: DeviceMap<DeviceCounters>,
    /// The moment of the previous round, or `None` before the first.
    previous_round: Option<Instant>,
}

/// The previous readings and the series that a [`CounterReporter`] keeps for one device.
struct DeviceCounters {
    /// A counter for each column of the device's readings.
    counters: Vec<MonotonicCounter>,
    /// A series for each of the reporter's metrics. `None` stands for a metric that isn't sent.
    series: Vec<Option<Series>>,
}

impl CounterReporter {
    /// Returns a reporter of `metrics`, without the ones that `exclude_metrics` names. A name there may lack
    /// `optional_prefix`.
    pub(crate) fn new(
        factory: SeriesFactory,
        mut metrics: Vec<CounterMetric>,
        exclude_metrics: &[Located<String>],
        optional_prefix: &str,
    ) -> Self {
        let names = metrics.iter().map(|metric| &metric.name);
        let factory = factory.excluding_with_prefix(exclude_metrics, optional_prefix, names);
        metrics.retain(|metric| metric.is_enabled && !factory.is_excluded(&metric.name));
        Self { factory, metrics, devices: DeviceMap::default(), previous_round: None }
    }

    /// Begins to report devices in `round`.
    ///
    /// Call this before anything can fail. A failed round then forgets the devices, so that the next
    /// difference doesn't span two periods.
    pub(crate) fn begin<'a>(&'a mut self, round: &'a mut CollectorRound) -> CounterReport<'a> {
        let needs_baseline = self.metrics.iter().any(|metric| metric.form != CounterForm::Total);
        let elapsed_seconds = if needs_baseline { round.seconds_since(&mut self.previous_round) } else { None };
        CounterReport { reporter: self, round, elapsed_seconds, increases: Vec::new(), is_empty: true }
    }
}

/// The handle through which a collector adds its devices' readings to one round. Dropping the report forgets the
/// devices that weren't added to it.
pub(crate) struct CounterReport<'a> {
    reporter: &'a mut CounterReporter,
    round: &'a mut CollectorRound,
    /// The time since the previous round, or `None` if that is unknown or isn't needed.
    elapsed_seconds: Option<f64>,
    /// The increases of the current device's counters. The allocation is reused for each device.
    increases: Vec<Option<u64>>,
    is_empty: bool,
}

impl CounterReport<'_> {
    /// Adds the metrics of one device to the round. A reading of `None` is a counter that couldn't be read.
    ///
    /// `key` must tell apart all devices whose `tags` differ.
    pub(crate) fn add_device(&mut self, key: &str, tags: &[(&str, &str)], readings: &[Option<u64>]) {
        self.is_empty = false;
        let CounterReporter { factory, metrics, devices, .. } = &mut *self.reporter;
        let device = devices.mark_present(key, || DeviceCounters {
            counters: vec![MonotonicCounter::default(); readings.len()],
            series: metrics
                .iter()
                .map(|metric| factory.series(&metric.name, metric.value_type, tags, metric.unit.as_deref()))
                .collect(),
        });
        let Some(device) = device else { return };

        self.increases.clear();
        for (counter, &reading) in device.counters.iter_mut().zip(readings) {
            self.increases.push(counter.advance(reading));
        }
        for (metric, series) in metrics.iter().zip(&device.series) {
            if let Some(value) = metric.value(readings, &self.increases, self.elapsed_seconds) {
                self.round.push(series.as_ref(), value);
            }
        }
    }

    /// Returns `true` if no device has been added.
    pub(crate) fn is_empty(&self) -> bool {
        self.is_empty
    }
}

impl Drop for CounterReport<'_> {
    fn drop(&mut self) {
        self.reporter.devices.end_round();
    }
}
