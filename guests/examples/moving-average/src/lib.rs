//! Adds the mean of each metric's last samples, as `NAME_avg`.
//!
//! Configuration: `{"metrics": ["load_one"], "window": 5}`. Without `metrics`, the module takes
//! every metric of floats.
//!
//! The agent calls `plan` once for each new series, and then `sample` for each value of the series that `plan` chose.

use std::collections::VecDeque;
use std::num::NonZeroU16;

use ccrt_guest::{Candidate, Config, Decision, Edit, Guest, Numbers, Output, Plan, Problem, Sample, Target, ValueType};

const DEFAULT_WINDOW_LENGTH: usize = 5;

/// The processor that adds moving averages. It is deserialized from its configuration.
#[derive(serde::Deserialize)]
pub struct MovingAverage {
    /// The names of the metrics to average, or `None` for every metric of floats.
    metrics: Option<Vec<String>>,
    /// The number of samples in each average. The default is 5.
    window: Option<NonZeroU16>,
}

/// The last samples of one series, from which its moving average is computed.
pub struct AveragingWindow {
    /// The handle of the output series, `NAME_avg`.
    average: Target,
    /// The values, oldest first.
    values: VecDeque<f64>,
}

impl Guest for MovingAverage {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl Plan for MovingAverage {
    type State = AveragingWindow;

    fn plan(&mut self, series: &Candidate) -> Decision<AveragingWindow> {
        let wanted = match (&self.metrics, series.number_type()) {
            (Some(names), Some(_)) => names.contains(&series.name),
            (_, value_type) => value_type == Some(ValueType::Float),
        };
        if !wanted {
            return Decision::Keep;
        }

        let edits = [Edit::Rename(format!("{}_avg", series.name)), Edit::value_type(ValueType::Float)];
        match series.derive(&edits) {
            Ok(average) => Decision::Numbers(AveragingWindow { average, values: VecDeque::new() }),
            Err(reason) => Decision::Failed(reason),
        }
    }
}

impl Numbers for MovingAverage {
    fn sample(&mut self, window: &mut AveragingWindow, sample: Sample, output: &mut Output) -> Result<(), String> {
        let window_length = self.window.map_or(DEFAULT_WINDOW_LENGTH, |length| length.get().into());
        if window.values.len() == window_length {
            window.values.pop_front();
        }
        window.values.push_back(sample.value.to_f64());

        let count = window.values.len() as f64;
        let mean: f64 = window.values.iter().map(|value| value / count).sum();
        output.keep(sample.value);
        output.push(window.average, mean);
        Ok(())
    }
}

ccrt_guest::export!(MovingAverage: Plan + Numbers);
