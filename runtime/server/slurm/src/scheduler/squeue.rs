//! Parses the job records that `squeue --json` prints.

use serde::Deserialize;
use serde_json::Value;

use super::allocation::JobResourcesJson;
use super::gres::{count_cpus_and_gpus, gpu_count, gpu_indices};
use super::job::{
    ArrayTask, JobEnd, JobRecord, NodeAllocation, NodeSharing, SlurmJob, final_state, is_empty_host_list,
    minutes_to_seconds,
};
use super::values::{SlurmNumber, SlurmStrings};

/// The states of a job that is waiting for a run. Its record has an expected start and, after a requeue,
/// the previous run's allocation, so only the state shows that the job isn't running.
const WAITING_STATES: [&str; 6] = ["PENDING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "SPECIAL_EXIT", "REVOKED"];

/// The fields that the adapter reads of a record of `squeue`, under Slurm's names.
#[derive(Default, Deserialize)]
#[serde(default)]
struct SqueueRecord {
    job_id: SlurmNumber,
    /// The base state, followed by any flags such as `COMPLETING`.
    job_state: SlurmStrings,
    submit_time: SlurmNumber,
    start_time: SlurmNumber,
    end_time: SlurmNumber,
    /// The time limit in minutes.
    time_limit: SlurmNumber,
    user_name: SlurmStrings,
    account: SlurmStrings,
    partition: SlurmStrings,
    name: SlurmStrings,
    comment: SlurmStrings,
    array_job_id: SlurmNumber,
    array_task_id: SlurmNumber,
    /// The number of times that the job has been requeued.
    restart_cnt: SlurmNumber,
    cpus: SlurmNumber,
    /// The allocated trackable resources, such as `cpu=8,mem=4G,gres/gpu=2`.
    tres_alloc_str: SlurmStrings,
    /// A list of generic resources for each node, in the order of the nodes in `job_resources`.
    gres_detail: SlurmStrings,
    /// The job's rule for sharing nodes. `none` means with no job, and `user` with the same user's jobs.
    shared: SlurmStrings,
    /// The same rule in another form. `true` means with no job, and `user` with the same user's jobs.
    exclusive: SlurmStrings,
    /// The host list, such as `n[01-04]`.
    nodes: SlurmStrings,
    /// The cores on each node, or `None` if the record doesn't have them.
    job_resources: Option<JobResourcesJson>,
}

/// Parses one element of the list `jobs`.
pub(crate) fn parse_record(text: &str) -> JobRecord {
    match serde_json::from_str::<SqueueRecord>(text) {
        Ok(record) => record.interpret(),
        Err(error) => match parse_without_job_resources(text) {
            Some(record) => record.interpret(),
            None => JobRecord::unreadable(text, &error),
        },
    }
}

/// Parses a record whose `job_resources` may have an unknown form. A job with only its hosts is better than none.
fn parse_without_job_resources(text: &str) -> Option<SqueueRecord> {
    let mut record: Value = serde_json::from_str(text).ok()?;
    record.as_object_mut()?.remove("job_resources");
    serde_json::from_value(record).ok()
}

impl SqueueRecord {
    fn interpret(mut self) -> JobRecord {
        let Some(job_id) = self.job_id.positive() else { return JobRecord::without_id() };
        if !self.has_started() {
            return JobRecord::NotStarted { job_id };
        }
        if self.job_state.contains("CONFIGURING") {
            return JobRecord::Provisional { job_id };
        }
        if self.job_state.all().is_empty() {
            return JobRecord::Unusable { job_id: Some(job_id), reason: "it has no state".into() };
        }

        let nodes = self.take_node_allocations();
        let (tracked_cpus, tracked_gpus) = self.tracked_cpus_and_gpus();
        let gpus_on_nodes = self.gres_detail.all().iter().map(|list| gpu_count(list)).fold(0, u32::saturating_add);
        let job = SlurmJob {
            id: job_id,
            submit_time: self.submit_time.positive().or(self.start_time.get()).unwrap_or(0),
            start: self.start_time.get().unwrap_or(0),
            end: self.end(),
            continued_at: None,
            user: self.user_name.first().into(),
            account: self.account.first().into(),
            partition: self.partition.first().into(),
            name: self.name.first().into(),
            comment: self.comment.first().into(),
            array_task: ArrayTask::new(self.array_job_id, self.array_task_id),
            time_limit: minutes_to_seconds(self.time_limit),
            cpus: if tracked_cpus > 0 { tracked_cpus } else { self.cpus.get().unwrap_or(0) },
            gpus: gpus_on_nodes.max(tracked_gpus),
            sharing: self.sharing(),
            nodes,
            is_from_controller: true,
            was_requeued: self.restart_cnt.positive::<u32>().is_some(),
        };
        JobRecord::validated(job, self.nodes.first())
    }

    /// Returns false if the job is waiting, or has ended without ever getting nodes.
    fn has_started(&self) -> bool {
        if WAITING_STATES.iter().any(|state| self.job_state.contains(state)) {
            return false;
        }
        let is_active = self.job_state.contains("RUNNING") || self.job_state.contains("COMPLETING");
        is_active || !is_empty_host_list(self.nodes.first())
    }

    /// Returns the end of the run, or `None` if it goes on.
    fn end(&self) -> Option<JobEnd> {
        // A job that is still completing may yet be requeued.
        if self.job_state.contains("COMPLETING") {
            return None;
        }
        Some(JobEnd { time: self.end_time.positive()?, state: final_state(&self.job_state)? })
    }

    /// Takes the cores of each node out of the record, and adds the node's GPUs.
    fn take_node_allocations(&mut self) -> Vec<NodeAllocation> {
        let Some(job_resources) = self.job_resources.take() else { return Vec::new() };
        let mut nodes = job_resources.into_node_allocations();
        for (node, gres_list) in nodes.iter_mut().zip(self.gres_detail.all()) {
            node.gpu_indices = gpu_indices(gres_list);
        }
        nodes
    }

    /// Returns the numbers of CPUs and of GPUs in `tres_alloc_str`.
    fn tracked_cpus_and_gpus(&self) -> (u32, u32) {
        count_cpus_and_gpus(self.tres_alloc_str.first().split(',').filter_map(|entry| {
            let (name, count) = entry.split_once('=')?;
            Some((name, count.parse().ok()?))
        }))
    }

    fn sharing(&self) -> NodeSharing {
        if self.exclusive.contains("true") || self.shared.contains("none") {
            NodeSharing::None
        } else if self.exclusive.contains("user") || self.shared.contains("user") {
            NodeSharing::SingleUser
        } else {
            NodeSharing::MultiUser
        }
    }
}
