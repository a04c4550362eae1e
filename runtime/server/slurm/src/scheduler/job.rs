//! Describes one run of a job in the same way, whether `squeue` or `sacct` has printed it.
//!
//! A *run* is one execution of a job, so a requeued job has several. The *job service* is the server that the
//! adapter reports jobs to.

use serde::{Deserialize, Serialize};

use super::sinfo::CpuLayout;
use super::values::{SlurmNumber, SlurmStrings};

/// The states in which a job has ended. Apart from case, Slurm and the job service spell them alike.
const FINAL_STATES: [&str; 9] =
    ["completed", "failed", "cancelled", "timeout", "preempted", "out_of_memory", "node_fail", "boot_fail", "deadline"];

/// The result of parsing one record of `squeue` or `sacct`.
pub(crate) enum JobRecord {
    /// The job has started on its nodes, and may have ended since.
    Started(Box<SlurmJob>),
    /// The job has nodes, but they are still being prepared, or the record isn't complete yet.
    Provisional { job_id: u32 },
    /// The job is waiting, or was cancelled while it waited.
    NotStarted { job_id: u32 },
    /// The record is malformed, or lacks something essential. `job_id` is `None` if even the id is unreadable.
    Unusable { job_id: Option<u32>, reason: String },
}

/// One run of a job that has started, as one record describes it. Points in time are seconds since 1970.
#[derive(Default)]
pub(crate) struct SlurmJob {
    pub(crate) id: u32,
    /// The time of submission. Slurm renews it when it requeues or resizes the job.
    pub(crate) submit_time: i64,
    pub(crate) start: i64,
    /// The end of the run. `None` means that the run goes on, possibly in another record.
    pub(crate) end: Option<JobEnd>,
    /// The submit time of the record that continues this one. It is `None` unless the job was resized.
    pub(crate) continued_at: Option<i64>,
    pub(crate) user: String,
    pub(crate) account: String,
    pub(crate) partition: String,
    pub(crate) name: String,
    pub(crate) comment: String,
    /// The job's place in a job array. `None` means that the job belongs to no array.
    pub(crate) array_task: Option<ArrayTask>,
    /// The time limit in seconds, or 0 if there is none.
    pub(crate) time_limit: i64,
    /// The number of CPUs on all nodes together, or 0 if it is unknown.
    pub(crate) cpus: u32,
    /// The number of GPUs on all nodes together.
    pub(crate) gpus: u32,
    pub(crate) sharing: NodeSharing,
    pub(crate) nodes: Vec<NodeAllocation>,
    /// True if the record comes from slurmctld's queue, and false if it comes from the accounting.
    pub(crate) is_from_controller: bool,
    /// True if slurmctld says that the job was requeued before this run.
    pub(crate) was_requeued: bool,
}

/// The time and the outcome of the end of a run.
#[derive(Clone, Copy)]
pub(crate) struct JobEnd {
    /// The time of the end, in seconds since 1970.
    pub(crate) time: i64,
    /// The final state, as the job service spells it.
    pub(crate) state: &'static str,
}

/// A job's place in a job array.
#[derive(Clone, Copy)]
pub(crate) struct ArrayTask {
    /// The job id of the whole array.
    pub(crate) array_id: u32,
    /// The task's index in the array, or `None` if the record has none.
    pub(crate) index: Option<u32>,
}

/// The rule for which other jobs may run on a job's nodes. It serializes to the job service's names.
#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum NodeSharing {
    /// The job has its nodes to itself.
    None,
    /// Only jobs of the same user may share the nodes.
    SingleUser,
    /// Any job may share the nodes.
    #[default]
    MultiUser,
}

/// The cores and GPUs that a job has on one node, in Slurm's numbering.
#[derive(Default)]
pub(crate) struct NodeAllocation {
    pub(crate) host: String,
    /// The job's cores. The list is empty if the record doesn't name them.
    pub(crate) cores: Vec<AllocatedCore>,
    /// The node's CPU layout as far as the job's record shows it, or `None` if the record doesn't.
    pub(crate) layout: Option<CpuLayout>,
    /// Slurm's indices of the job's GPUs on this node, in ascending order.
    pub(crate) gpu_indices: Vec<u8>,
}

/// The position of one of a job's cores in its node.
pub(crate) struct AllocatedCore {
    pub(crate) socket: u16,
    pub(crate) index_in_socket: u16,
}

/// The id of a job, read from a record whose other fields are malformed, so that the failure can name the job.
#[derive(Deserialize)]
struct JobIdOnly {
    job_id: SlurmNumber,
}

impl JobRecord {
    /// Returns the result for a record whose `text` has failed to parse with `error`.
    pub(super) fn unreadable(text: &str, error: &serde_json::Error) -> Self {
        let job_id = serde_json::from_str::<JobIdOnly>(text).ok().and_then(|record| record.job_id.positive());
        Self::Unusable { job_id, reason: format!("its record can't be read: {:.200}", error.to_string()) }
    }

    /// Returns the result for a record without a job id.
    pub(super) fn without_id() -> Self {
        Self::Unusable { job_id: None, reason: "it has no id".into() }
    }

    /// Returns `job` as started, or as unusable if it lacks something essential. A job without nodes gets the hosts in
    /// `host_list`, which is in Slurm's notation, such as `n[01-04]`.
    pub(super) fn validated(mut job: SlurmJob, host_list: &str) -> Self {
        let job_id = Some(job.id);
        if job.nodes.is_empty() {
            let hosts = match ccrt_config::expand_host_list(host_list) {
                Ok(hosts) => hosts,
                Err(reason) => return Self::Unusable { job_id, reason: format!("its nodes can't be read: {reason}") },
            };
            job.nodes = hosts.into_iter().map(|host| NodeAllocation { host, ..NodeAllocation::default() }).collect();
        }
        job.nodes.shrink_to_fit();

        if job.start == 0 {
            Self::Unusable { job_id, reason: "it has no start time".into() }
        } else if job.user.is_empty() {
            Self::Unusable { job_id, reason: "it has no user".into() }
        } else {
            Self::Started(Box::new(job))
        }
    }
}

impl JobEnd {
    /// The state that is reported for a run that was requeued. The job service has no state of that name.
    pub(crate) const REQUEUED_STATE: &str = "preempted";
}

impl ArrayTask {
    /// Returns `None` if `array_id` is absent or zero, as it is for a job outside any array.
    pub(super) fn new(array_id: SlurmNumber, index: SlurmNumber) -> Option<Self> {
        Some(Self { array_id: array_id.positive()?, index: index.get() })
    }
}

/// Returns whether a host list is one of Slurm's ways to say that a job has no nodes.
pub(super) fn is_empty_host_list(host_list: &str) -> bool {
    ["", "None assigned", "(null)"].contains(&host_list)
}

/// Converts a time limit to seconds. An absent or infinite limit becomes 0.
pub(super) fn minutes_to_seconds(minutes: SlurmNumber) -> i64 {
    minutes.get::<i64>().unwrap_or(0) * 60
}

/// Returns the final state among a job's states, as the job service spells it, or `None` if there is none.
pub(super) fn final_state(states: &SlurmStrings) -> Option<&'static str> {
    FINAL_STATES.into_iter().find(|name| states.contains(name))
}
