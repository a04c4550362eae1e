//! A record of `squeue --json`.

use serde::Deserialize;
use serde_json::Value;

use super::allocation::Allocation;
use super::gres::{gpu_count, gpu_indices, tracked_counts};
use super::job::{ArrayTask, End, Job, Record, Sharing, final_state, names_no_node, seconds_of};
use super::values::{Number, Words};

const WAITING: [&str; 6] = ["PENDING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "SPECIAL_EXIT", "REVOKED"];

#[derive(Default, Deserialize)]
#[serde(default)]
struct Queued {
    job_id: Number,
    job_state: Words,
    submit_time: Number,
    start_time: Number,
    end_time: Number,
    time_limit: Number,
    user_name: Words,
    account: Words,
    partition: Words,
    name: Words,
    comment: Words,
    array_job_id: Number,
    array_task_id: Number,
    restart_cnt: Number,
    cpus: Number,
    tres_alloc_str: Words,
    gres_detail: Words,
    shared: Words,
    exclusive: Words,
    nodes: Words,
    job_resources: Option<Allocation>,
}

pub(crate) fn read(record: &str) -> Record {
    let queued = serde_json::from_str(record).or_else(|error| without_allocation(record).ok_or(error));
    queued.map_or_else(|error| Record::unreadable(record, &error), Queued::interpret)
}

/// A job with only its hosts is better than none.
fn without_allocation(record: &str) -> Option<Queued> {
    let mut record: Value = serde_json::from_str(record).ok()?;
    record.as_object_mut()?.remove("job_resources");
    serde_json::from_value(record).ok()
}

impl Queued {
    fn interpret(mut self) -> Record {
        let Some(id) = self.job_id.positive() else { return Record::Unusable(None, "it has no id".into()) };
        let state = &self.job_state;
        let nodes = self.nodes.text();
        let is_active = ["RUNNING", "COMPLETING"].iter().any(|active| state.has(active));
        // A waiting job has an expected start, and after a requeue its old allocation.
        if WAITING.iter().any(|waiting| state.has(waiting)) || names_no_node(nodes) && !is_active {
            return Record::NotStarted(id);
        } else if state.has("CONFIGURING") {
            return Record::Provisional(id);
        } else if state.0.is_empty() {
            return Record::Unusable(Some(id), "it has no state".into());
        }
        let mut shares = self.job_resources.take().map(Allocation::into_shares).unwrap_or_default();
        for (share, list) in shares.iter_mut().zip(&self.gres_detail.0) {
            share.gpus = gpu_indices(list);
        }
        let tracked = self.tres_alloc_str.text().split(',').filter_map(|pair| pair.split_once('='));
        let (cpus, gpus) = tracked_counts(tracked.filter_map(|(name, count)| Some((name, count.parse().ok()?))));
        // Until it has completed, it may still be requeued.
        let end = self.end_time.positive().zip(final_state(state)).filter(|_| !state.has("COMPLETING"));
        let job = Job {
            id,
            submission: self.submit_time.positive().or(self.start_time.get()).unwrap_or(0),
            start: self.start_time.get().unwrap_or(0),
            end: end.map(|(time, state)| End { time, state }),
            continuation: None,
            user: self.user_name.text().into(),
            account: self.account.text().into(),
            partition: self.partition.text().into(),
            name: self.name.text().into(),
            comment: self.comment.text().into(),
            array: ArrayTask::new(self.array_job_id, self.array_task_id),
            time_limit: seconds_of(self.time_limit),
            cpus: if cpus > 0 { cpus } else { self.cpus.get().unwrap_or(0) },
            gpus: self.gres_detail.0.iter().map(|list| gpu_count(list)).fold(0, u32::saturating_add).max(gpus),
            sharing: self.sharing(),
            shares,
            is_queued: true,
            is_rerun: self.restart_cnt.positive::<u32>().is_some(),
        };
        Record::checked(job, nodes)
    }

    fn sharing(&self) -> Sharing {
        if self.exclusive.has("true") || self.shared.has("none") {
            Sharing::None
        } else if self.exclusive.has("user") || self.shared.has("user") {
            Sharing::SingleUser
        } else {
            Sharing::MultiUser
        }
    }
}
