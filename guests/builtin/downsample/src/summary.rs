//! Sums up the samples of one series in one window of time.

use std::collections::VecDeque;

use ccrt_guest::{Number, Problem, Sample, ValueType};
use ccrt_settings::JsonSetting;

/// The number of a window's newest samples that are remembered, so that one which is sent again counts once.
const REMEMBERED_SAMPLES: usize = 32;

/// The function that makes one value of a window's samples, from the configuration key `function`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SummaryFunction {
    Average,
    Minimum,
    Maximum,
    /// The sample with the latest timestamp.
    Last,
    Sum,
}

impl SummaryFunction {
    pub(crate) fn read(setting: &JsonSetting<'_>) -> Result<Self, Problem> {
        use SummaryFunction::{Average, Last, Maximum, Minimum, Sum};
        setting.choose(
            "function",
            &[("avg", Average), ("mean", Average), ("min", Minimum), ("max", Maximum), ("last", Last), ("sum", Sum)],
        )
    }

    /// Returns the type of the results for samples of `input_type`.
    pub(crate) fn result_type(self, input_type: ValueType) -> ValueType {
        match (self, input_type) {
            (Self::Average, _) => ValueType::Float,
            (Self::Sum, ValueType::Boolean) => ValueType::Int,
            _ => input_type,
        }
    }
}

/// What a function has to remember of the samples so far. All of them have one type.
pub(crate) struct WindowSummary {
    /// The lowest, the highest or the latest sample, if the function asks for that. Otherwise it is the first.
    chosen: Sample,
    count: u64,
    /// The sum, if the samples are floats.
    float_sum: f64,
    /// The exact sum, if the samples are integers or booleans.
    integer_sum: i128,
    /// The time and the value's bits of the samples that came last, if the function would count a repeated one twice.
    recent: VecDeque<(i64, u64)>,
}

impl WindowSummary {
    pub(crate) fn new(function: SummaryFunction, first: Sample) -> Self {
        let mut summary = Self { chosen: first, count: 0, float_sum: 0.0, integer_sum: 0, recent: VecDeque::new() };
        summary.add(function, first);
        summary
    }

    #[inline]
    pub(crate) fn add(&mut self, function: SummaryFunction, sample: Sample) {
        if matches!(function, SummaryFunction::Average | SummaryFunction::Sum) && !self.remember(sample) {
            return;
        }
        self.count += 1;
        match sample.value.to_i128() {
            Some(integer) => self.integer_sum += integer,
            None => self.float_sum += sample.value.to_f64(),
        }
        let replaces_chosen = match function {
            SummaryFunction::Minimum => is_less(sample.value, self.chosen.value),
            SummaryFunction::Maximum => is_less(self.chosen.value, sample.value),
            SummaryFunction::Last => sample.time >= self.chosen.time,
            SummaryFunction::Average | SummaryFunction::Sum => false,
        };
        if replaces_chosen {
            self.chosen = sample;
        }
    }

    /// Remembers `sample`, and returns false if it has come before.
    fn remember(&mut self, sample: Sample) -> bool {
        let bits = sample.value.to_i128().map_or(sample.value.to_f64().to_bits(), |integer| integer as u64);
        if self.recent.contains(&(sample.time, bits)) {
            return false;
        }
        if self.recent.len() == REMEMBERED_SAMPLES {
            self.recent.pop_front();
        }
        self.recent.push_back((sample.time, bits));
        true
    }

    /// Returns the function's value, or `None` if that is beyond the range of its type.
    pub(crate) fn result(&self, function: SummaryFunction) -> Option<Number> {
        let finite = |value: f64| if value.is_finite() { Some(Number::Float(value)) } else { None };
        match (function, self.chosen.value) {
            (SummaryFunction::Average, _) => finite((self.float_sum + self.integer_sum as f64) / self.count as f64),
            (SummaryFunction::Sum, Number::Float(_)) => finite(self.float_sum),
            (SummaryFunction::Sum, Number::Uint(_)) => self.integer_sum.try_into().ok().map(Number::Uint),
            (SummaryFunction::Sum, _) => self.integer_sum.try_into().ok().map(Number::Int),
            (_, value) => Some(value),
        }
    }
}

/// Compares two numbers of one type, and integers with all their digits.
fn is_less(left: Number, right: Number) -> bool {
    match (left.to_i128(), right.to_i128()) {
        (Some(left), Some(right)) => left < right,
        _ => left.to_f64() < right.to_f64(),
    }
}
