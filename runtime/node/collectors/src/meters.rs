//! Reports the counters of devices that come and go, as totals, differences and rates.

use std::ops::Range;
use std::time::Instant;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};

use crate::CollectorRound;
use crate::counter::{Counter, signed};
use crate::devices::Devices;
use crate::metrics::{Metrics, Origin};

/// Which forms of its counters a collector sends.
#[derive(Clone, Copy)]
pub(crate) struct Forms {
    pub(crate) totals: bool,
    pub(crate) differences: bool,
    pub(crate) rates: bool,
}

impl Forms {
    /// For a collector that has no differences.
    pub(crate) fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let totals = options.optional("send_abs_values")?.unwrap_or(true);
        Ok(Self { totals, differences: false, rates: options.or_default("send_derived_values")? })
    }

    /// For a collector that has all three. Totals are the default only if no other is asked for.
    pub(crate) fn read_with_differences(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let totals = options.optional("send_abs_values")?;
        let differences: bool = options.or_default("send_diff_values")?;
        let rates: bool = options.or_default("send_derived_values")?;
        Ok(Self { totals: totals.unwrap_or(!differences && !rates), differences, rates })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Total,
    Difference,
    Rate,
}

/// A metric that is made from the sum of some of a device's counters.
pub(crate) struct Measure {
    name: String,
    form: Form,
    value_type: ValueType,
    columns: Range<usize>,
    unit: Option<String>,
    factor: u64,
    /// How long the time is that a rate refers to.
    seconds: f64,
    is_wanted: bool,
}

impl Measure {
    pub(crate) fn total(name: impl Into<String>, columns: Range<usize>) -> Self {
        let name = name.into();
        let form = Form::Total;
        let value_type = ValueType::Int;
        Self { name, form, value_type, columns, unit: None, factor: 1, seconds: 1.0, is_wanted: true }
    }

    pub(crate) fn difference(name: impl Into<String>, columns: Range<usize>) -> Self {
        Self { form: Form::Difference, ..Self::total(name, columns) }
    }

    pub(crate) fn rate(name: impl Into<String>, columns: Range<usize>) -> Self {
        Self { form: Form::Rate, value_type: ValueType::Float, ..Self::total(name, columns) }
    }

    /// An empty unit is none.
    pub(crate) fn unit(self, unit: impl Into<String>) -> Self {
        Self { unit: Some(unit.into()), ..self }
    }

    pub(crate) fn unsigned(self) -> Self {
        Self { value_type: ValueType::Uint, ..self }
    }

    pub(crate) fn times(self, factor: u64) -> Self {
        Self { factor, ..self }
    }

    pub(crate) fn per_nanosecond(self) -> Self {
        Self { seconds: 1e9, ..self }
    }

    /// Whether the options ask for it.
    pub(crate) fn when(self, is_wanted: bool) -> Self {
        Self { is_wanted, ..self }
    }

    /// Nothing unless all of its counters are known: a part of a sum would look like a reset.
    fn value(&self, readings: &[Option<u64>], increases: &[Option<u64>], seconds: Option<f64>) -> Option<Number> {
        let counts = if self.form == Form::Total { readings } else { increases }.get(self.columns.clone())?;
        let sum: u128 = counts.iter().map(|count| count.map(u128::from)).sum::<Option<_>>()?;
        let sum = sum.saturating_mul(self.factor.into());
        let whole = sum.try_into().unwrap_or(u64::MAX);
        Some(match self.value_type {
            ValueType::Float => Number::Float(sum as f64 / (seconds? * self.seconds)),
            ValueType::Uint => Number::Uint(whole),
            _ => signed(whole),
        })
    }
}

/// The counters and series of all of a collector's devices.
pub(crate) struct Meters {
    metrics: Metrics,
    measures: Vec<Measure>,
    devices: Devices<(Vec<Counter>, Vec<Option<Series>>)>,
    previous: Option<Instant>,
}

impl Meters {
    /// Reads `exclude_metrics`, whose names may lack `prefix`.
    pub(crate) fn read(
        options: &mut ObjectReader<'_>,
        origin: Origin,
        prefix: &str,
        measures: impl IntoIterator<Item = Measure>,
    ) -> Result<Self, ConfigError> {
        let mut measures = Vec::from_iter(measures);
        let metrics = Metrics::read_prefixed(options, origin, prefix, measures.iter().map(|measure| &measure.name))?;
        measures.retain(|measure| measure.is_wanted && !metrics.is_excluded(&measure.name));
        Ok(Self { metrics, measures, devices: Devices::default(), previous: None })
    }

    /// Call this before anything can fail, so that a lost round doesn't double the next difference.
    pub(crate) fn begin<'a>(&'a mut self, round: &'a mut CollectorRound) -> Pass<'a> {
        let needs_baseline = self.measures.iter().any(|measure| measure.form != Form::Total);
        let seconds = if needs_baseline { round.seconds_since(&mut self.previous) } else { None };
        Pass { meters: self, round, seconds, increases: Vec::new(), is_empty: true }
    }
}

/// One round of readings. The devices that it didn't have are forgotten when it is dropped.
pub(crate) struct Pass<'a> {
    meters: &'a mut Meters,
    round: &'a mut CollectorRound,
    seconds: Option<f64>,
    increases: Vec<Option<u64>>,
    is_empty: bool,
}

impl Pass<'_> {
    /// Reports one device. `key` must tell apart all devices whose `tags` differ.
    pub(crate) fn report(&mut self, key: &str, tags: &[(&str, &str)], readings: &[Option<u64>]) {
        let Meters { metrics, measures, devices, .. } = &mut *self.meters;
        let series =
            |measure: &Measure| metrics.series(&measure.name, measure.value_type, tags, measure.unit.as_deref());
        self.is_empty = false;
        devices.visit(
            key,
            || (vec![Counter::default(); readings.len()], measures.iter().map(series).collect()),
            |(counters, series)| {
                self.increases.clear();
                self.increases
                    .extend(counters.iter_mut().zip(readings).map(|(counter, count)| counter.advance(*count)));
                for (measure, series) in measures.iter().zip(series) {
                    if let Some(value) = measure.value(readings, &self.increases, self.seconds) {
                        self.round.push(series.as_ref(), value);
                    }
                }
            },
        );
    }

    /// Whether no device was reported.
    pub(crate) fn is_empty(&self) -> bool {
        self.is_empty
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        self.meters.devices.end_round();
    }
}
