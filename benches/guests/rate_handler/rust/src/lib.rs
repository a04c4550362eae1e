//! Implements the rule `rate` of ../../../README.md with a plan and a handler.

use ccrt_guest::{Candidate, Config, Decision, Edit, Guest, Numbers, Output, Plan, Problem, Sample, Target, ValueType};

/// The guest, which has no settings.
pub struct BenchmarkRate;

/// The series for the rate of an input series, and that input's latest sample.
pub struct BenchmarkRateState {
    rate: Target,
    previous: Option<Sample>,
}

impl Guest for BenchmarkRate {
    fn start(_: &mut Config) -> Result<Self, Problem> {
        Ok(Self)
    }
}

impl Plan for BenchmarkRate {
    type State = BenchmarkRateState;

    fn plan(&mut self, series: &Candidate) -> Decision<Self::State> {
        match series.derive(&[Edit::Rename(format!("{}_rate", series.name)), Edit::value_type(ValueType::Float)]) {
            Ok(rate) => Decision::Numbers(BenchmarkRateState { rate, previous: None }),
            Err(reason) => Decision::Failed(reason),
        }
    }
}

impl Numbers for BenchmarkRate {
    fn sample(&mut self, state: &mut BenchmarkRateState, sample: Sample, output: &mut Output) -> Result<(), String> {
        if let Some(previous) = state.previous.replace(sample)
            && sample.time > previous.time
        {
            let seconds = (sample.time - previous.time) as f64 / 1e9;
            output.push(state.rate, (sample.value.to_f64() - previous.value.to_f64()) / seconds);
        }
        Ok(())
    }
}

ccrt_guest::export!(BenchmarkRate: Plan + Numbers);
