//! Adds the rate per second of counters, as `NAME_rate`.
//!
//! Configuration: `{"metrics": ["net_bytes_in"]}`. Without it, every integer metric is a counter.

use ccrt_guest::{Candidate, Config, Decision, Edit, Guest, Numbers, Output, Plan, Problem, Sample, Target, ValueType};

/// The guest, which is also its configuration.
#[derive(serde::Deserialize)]
pub struct Rate {
    metrics: Option<Vec<String>>,
}

/// What is known about one counter.
pub struct Counter {
    rate: Target,
    previous: Option<Sample>,
}

impl Guest for Rate {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl Plan for Rate {
    type State = Counter;

    fn plan(&mut self, series: &Candidate) -> Decision<Counter> {
        let is_counter = match (&self.metrics, series.number_type()) {
            (Some(names), Some(_)) => names.contains(&series.name),
            (_, value_type) => matches!(value_type, Some(ValueType::Int | ValueType::Uint)),
        };
        if !is_counter {
            return Decision::Keep;
        }
        let mut edits = vec![Edit::Rename(format!("{}_rate", series.name)), Edit::value_type(ValueType::Float)];
        edits.extend(series.meta("unit").map(|unit| Edit::meta("unit", format!("{unit}/s"))));
        edits.extend(series.tag("unit").map(|unit| Edit::tag("unit", format!("{unit}/s"))));
        series.derive(&edits).map_or_else(Decision::Failed, |rate| Decision::Numbers(Counter { rate, previous: None }))
    }
}

impl Numbers for Rate {
    fn sample(&mut self, counter: &mut Counter, sample: Sample, output: &mut Output) -> Result<(), String> {
        output.keep(sample.value);
        if counter.previous.is_some_and(|previous| sample.time <= previous.time) {
            return Ok(());
        }
        if let Some(previous) = counter.previous.replace(sample) {
            // Subtract first: a float can't tell two large counts apart.
            let increase = match (sample.value.to_i128(), previous.value.to_i128()) {
                (Some(now), Some(before)) => (now - before) as f64,
                _ => sample.value.to_f64() - previous.value.to_f64(),
            };
            // A counter that went down was reset, and has no rate for this interval.
            if increase >= 0.0 {
                output.push(counter.rate, increase / (sample.time.abs_diff(previous.time) as f64 / 1e9));
            }
        }
        Ok(())
    }
}

ccrt_guest::export!(Rate: Plan + Numbers);
