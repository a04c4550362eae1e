//! Adds the rate per second of counters, as `NAME_rate`.
//!
//! Configuration: `{"metrics": ["net_bytes_in"]}`. Without it, every integer metric is a counter.
//!
//! The agent calls `plan` once for each new series, and then `sample` for each value of the series that `plan` chose.

use ccrt_guest::{Candidate, Config, Decision, Edit, Guest, Numbers, Output, Plan, Problem, Sample, Target, ValueType};

/// The processor that adds rates. It is deserialized from its configuration.
#[derive(serde::Deserialize)]
pub struct Rate {
    /// The names of the counters, or `None` for every integer metric.
    metrics: Option<Vec<String>>,
}

/// The data that is kept for one counter's series, to compute its rate from one sample to the next.
pub struct RateCounter {
    /// The handle of the output series, `NAME_rate`.
    rate: Target,
    /// The newest sample so far, or `None` before the first.
    previous: Option<Sample>,
}

impl Guest for Rate {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl Plan for Rate {
    type State = RateCounter;

    fn plan(&mut self, series: &Candidate) -> Decision<RateCounter> {
        let is_counter = match (&self.metrics, series.number_type()) {
            (Some(names), Some(_)) => names.contains(&series.name),
            (_, value_type) => matches!(value_type, Some(ValueType::Int | ValueType::Uint)),
        };
        if !is_counter {
            return Decision::Keep;
        }

        let mut edits = vec![Edit::Rename(format!("{}_rate", series.name)), Edit::value_type(ValueType::Float)];
        if let Some(unit) = series.meta("unit") {
            edits.push(Edit::meta("unit", format!("{unit}/s")));
        }
        if let Some(unit) = series.tag("unit") {
            edits.push(Edit::tag("unit", format!("{unit}/s")));
        }
        match series.derive(&edits) {
            Ok(rate) => Decision::Numbers(RateCounter { rate, previous: None }),
            Err(reason) => Decision::Failed(reason),
        }
    }
}

impl Numbers for Rate {
    fn sample(&mut self, counter: &mut RateCounter, sample: Sample, output: &mut Output) -> Result<(), String> {
        output.keep(sample.value);
        // A sample that comes out of order has no rate, and doesn't count for the next one.
        if counter.previous.is_some_and(|previous| sample.time <= previous.time) {
            return Ok(());
        }
        let Some(previous) = counter.previous.replace(sample) else { return Ok(()) };

        // Subtract first: a float can't tell two large counts apart.
        let increase = match (sample.value.to_i128(), previous.value.to_i128()) {
            (Some(now), Some(before)) => (now - before) as f64,
            _ => sample.value.to_f64() - previous.value.to_f64(),
        };
        // A counter that went down was reset, and has no rate for this interval.
        if increase >= 0.0 {
            let seconds = sample.time.abs_diff(previous.time) as f64 / 1e9;
            output.push(counter.rate, increase / seconds);
        }
        Ok(())
    }
}

ccrt_guest::export!(Rate: Plan + Numbers);
