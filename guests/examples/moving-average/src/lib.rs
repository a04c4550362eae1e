//! Adds the mean of each metric's last samples, as `NAME_avg`.
//!
//! Configuration: `{"metrics": ["load_one"], "window": 5}`. Without `metrics`, it takes every
//! metric of floats.

use std::collections::VecDeque;
use std::num::NonZeroU16;

use ccrt_guest::{Candidate, Config, Decision, Edit, Guest, Numbers, Output, Plan, Problem, Sample, Target, ValueType};

/// The guest, which is also its configuration.
#[derive(serde::Deserialize)]
pub struct MovingAverage {
    metrics: Option<Vec<String>>,
    window: Option<NonZeroU16>,
}

/// The last samples of one series.
pub struct Window {
    average: Target,
    values: VecDeque<f64>,
}

impl Guest for MovingAverage {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl Plan for MovingAverage {
    type State = Window;

    fn plan(&mut self, series: &Candidate) -> Decision<Window> {
        let wanted = match (&self.metrics, series.number_type()) {
            (Some(names), Some(_)) => names.contains(&series.name),
            (_, value_type) => value_type == Some(ValueType::Float),
        };
        if !wanted {
            return Decision::Keep;
        }
        let average =
            series.derive(&[Edit::Rename(format!("{}_avg", series.name)), Edit::value_type(ValueType::Float)]);
        average.map_or_else(Decision::Failed, |average| Decision::Numbers(Window { average, values: VecDeque::new() }))
    }
}

impl Numbers for MovingAverage {
    fn sample(&mut self, window: &mut Window, sample: Sample, output: &mut Output) -> Result<(), String> {
        if window.values.len() == self.window.map_or(5, |length| length.get().into()) {
            window.values.pop_front();
        }
        window.values.push_back(sample.value.to_f64());
        output.keep(sample.value);
        let count = window.values.len() as f64;
        output.push(window.average, window.values.iter().map(|value| value / count).sum::<f64>());
        Ok(())
    }
}

ccrt_guest::export!(MovingAverage: Plan + Numbers);
