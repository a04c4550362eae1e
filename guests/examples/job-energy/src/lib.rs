//! Adds `job_energy` each minute: the joules that each job has used on this node since the previous such message.
//!
//! Configuration: `{"metrics": ["nv_power_usage"]}`, which are in watts and must not include each other. It needs
//! `"grants": {"tables": ["jobs"]}`. The sum of a job's messages is its energy, also across reloads.

use std::collections::BTreeMap;
use std::error::Error;
use std::time::Duration;

use ccrt_guest::{
    Candidate, Config, Decision, Guest, Message, Numbers, Output, Plan, Problem, Results, Sample, Timer, tables,
};

/// The longest time between two samples, in seconds, for which the power is taken as known.
const MAX_GAP_SECONDS: f64 = 300.0;

/// The processor, which is deserialized from its configuration.
#[derive(serde::Deserialize)]
pub struct JobEnergy {
    metrics: Vec<String>,
    /// The energy that no message has told yet.
    #[serde(skip)]
    joules_by_job: BTreeMap<String, f64>,
}

/// The data about one series, which ends when its part of the node goes to another job.
pub struct PowerMeter {
    job_id: String,
    previous: Option<Sample>,
}

impl Guest for JobEnergy {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl Plan for JobEnergy {
    type State = PowerMeter;

    fn plan(&mut self, series: &Candidate) -> Decision<PowerMeter> {
        if !self.metrics.contains(&series.name) || series.number_type().is_none() {
            return Decision::Keep;
        }
        let job = match tables::job(series.tag("type").unwrap_or_default(), series.tag("type-id")) {
            Ok(job) => job,
            Err(error) => return Decision::Failed(error.message),
        };
        match job.as_ref().and_then(|job| job.cell("jobid")) {
            Some(job_id) => Decision::Numbers(PowerMeter { job_id: job_id.into(), previous: None }),
            None => Decision::Keep,
        }
    }
}

impl Numbers for JobEnergy {
    fn sample(&mut self, meter: &mut PowerMeter, sample: Sample, output: &mut Output) -> Result<(), String> {
        output.keep(sample.value);
        if meter.previous.is_some_and(|previous| sample.time <= previous.time) {
            return Ok(());
        }
        let Some(previous) = meter.previous.replace(sample) else { return Ok(()) };
        let seconds = sample.time.abs_diff(previous.time) as f64 / 1e9;
        if seconds <= MAX_GAP_SECONDS {
            let mean_watts = (sample.value.to_f64() + previous.value.to_f64()) / 2.0;
            *self.joules_by_job.entry(meter.job_id.clone()).or_default() += mean_watts * seconds;
        }
        Ok(())
    }
}

impl Timer for JobEnergy {
    fn period(&self) -> Option<Duration> {
        Some(Duration::from_secs(60))
    }

    fn tick(&mut self, results: &mut Results) -> Result<(), Box<dyn Error>> {
        for (job_id, joules) in std::mem::take(&mut self.joules_by_job) {
            let energy = Message::metric("job_energy", joules, results.time()).with_meta("unit", "J");
            results.push(energy.with_tag("hostname", ccrt_guest::node::hostname()).with_tag("jobid", job_id));
        }
        Ok(())
    }

    fn flush(&mut self, results: &mut Results) -> Result<(), Box<dyn Error>> {
        self.tick(results)
    }
}

ccrt_guest::export!(JobEnergy: Plan + Numbers + Timer);
