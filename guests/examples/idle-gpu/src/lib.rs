//! Adds the event `idle_gpu` once, when a job has left one of its GPUs idle for some time.
//!
//! Configuration: `{"minutes": 30, "notify": ["mail"]}`, where `notify` names the sinks for the event. It needs
//! `"grants": {"tables": ["jobs"]}`.

use std::collections::HashMap;

use ccrt_guest::{Candidate, Config, Decision, Guest, Message, Messages, Outcome, Plan, Problem, tables};

/// The highest `nv_util`, in percent, that counts as idle.
const MAX_IDLE_PERCENT: f64 = 5.0;

/// The processor, which is deserialized from its configuration.
#[derive(serde::Deserialize)]
pub struct IdleGpuWatcher {
    minutes: f64,
    notify: Vec<String>,
    #[serde(skip)]
    idle_periods_by_gpu: HashMap<String, IdlePeriod>,
}

/// The time for which one GPU has been idle under one job.
struct IdlePeriod {
    job_id: String,
    start: i64,
    is_reported: bool,
}

impl Guest for IdleGpuWatcher {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl Plan for IdleGpuWatcher {
    type State = ();

    fn plan(&mut self, series: &Candidate) -> Decision {
        if series.name == "nv_util" { Decision::Messages } else { Decision::Keep }
    }
}

impl Messages for IdleGpuWatcher {
    fn message(&mut self, message: Message) -> Outcome {
        let gpu = message.tag("type-id").unwrap_or_default();
        let job = match tables::job("accelerator", Some(gpu)) {
            Ok(job) => job,
            Err(error) => return Outcome::Failed(error.message),
        };
        let is_idle = message.value().is_some_and(|percent| percent.to_f64() <= MAX_IDLE_PERCENT);
        let Some(job) = job.filter(|_| is_idle) else {
            self.idle_periods_by_gpu.remove(gpu);
            return Outcome::Keep;
        };

        let job_id = job.cell("jobid").unwrap_or_default();
        let new_period = || IdlePeriod { job_id: job_id.into(), start: message.time, is_reported: false };
        let period = self.idle_periods_by_gpu.entry(gpu.into()).or_insert_with(new_period);
        if period.job_id != job_id {
            *period = new_period();
        }
        let minutes = message.time.saturating_sub(period.start) as f64 / 60e9;
        if period.is_reported || minutes < self.minutes {
            return Outcome::Keep;
        }

        period.is_reported = true;
        let user = job.cell("user").unwrap_or("an unknown user");
        let text = format!("job {job_id} of {user} has left GPU {gpu} idle for {} minutes", minutes.floor());
        let mut event = Message::event("idle_gpu", text, message.time);
        event.tags.clone_from(&message.tags);
        let event = event.with_tag("jobid", job_id).addressed_to(&self.notify);
        Outcome::Replace(vec![message, event])
    }
}

ccrt_guest::export!(IdleGpuWatcher: Plan + Messages);
