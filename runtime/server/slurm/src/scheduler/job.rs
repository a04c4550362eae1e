//! A run of a job, whichever command has told of it.

use serde::Serialize;

use super::nodes::Shape;
use super::values::{Number, Words};

/// What a record of `squeue` or `sacct` comes to.
pub(crate) enum Record {
    Started(Box<Job>),
    /// It has nodes, but they are still being prepared, or the record isn't complete yet.
    Provisional(u32),
    /// It waits, or was cancelled while it did.
    NotStarted(u32),
    /// With the job's id, as far as that can be told, and the reason.
    Unusable(Option<u32>, String),
}

#[derive(Default)]
pub(crate) struct Job {
    pub(crate) id: u32,
    pub(crate) submission: i64,
    pub(crate) start: i64,
    pub(crate) end: Option<End>,
    /// The submission time of the record that continues this one, after a change of size.
    pub(crate) continuation: Option<i64>,
    pub(crate) user: String,
    pub(crate) account: String,
    pub(crate) partition: String,
    pub(crate) name: String,
    pub(crate) comment: String,
    pub(crate) array: Option<ArrayTask>,
    /// In seconds, or 0.
    pub(crate) time_limit: i64,
    pub(crate) cpus: u32,
    pub(crate) gpus: u32,
    pub(crate) sharing: Sharing,
    pub(crate) shares: Vec<Share>,
    /// Whether slurmctld has told of it, rather than the accounting.
    pub(crate) is_queued: bool,
    /// Whether slurmctld says that it has been requeued.
    pub(crate) is_rerun: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct End {
    pub(crate) time: i64,
    /// In the job service's words.
    pub(crate) state: &'static str,
}

#[derive(Clone, Copy)]
pub(crate) struct ArrayTask {
    pub(crate) id: u32,
    pub(crate) index: Option<u32>,
}

#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Sharing {
    None,
    SingleUser,
    #[default]
    MultiUser,
}

/// What a job has of one node, in Slurm's numbering.
#[derive(Default)]
pub(crate) struct Share {
    pub(crate) host: String,
    /// Sockets, and cores within them.
    pub(crate) cores: Vec<(u16, u16)>,
    /// As far as the job's record shows it.
    pub(crate) shape: Option<Shape>,
    pub(crate) gpus: Vec<u8>,
}

impl Record {
    /// For text that can't be parsed.
    pub(super) fn unreadable(text: &str, error: &serde_json::Error) -> Self {
        #[derive(serde::Deserialize)]
        struct Id {
            job_id: Number,
        }
        let id = serde_json::from_str::<Id>(text).ok().and_then(|record| record.job_id.positive());
        Self::Unusable(id, format!("its record can't be read: {:.200}", error.to_string()))
    }

    /// Takes the hosts from `nodes` unless the job has its shares.
    pub(super) fn checked(mut job: Job, nodes: &str) -> Self {
        if job.shares.is_empty() {
            match ccrt_config::expand_host_list(nodes) {
                Ok(hosts) => job.shares = hosts.into_iter().map(|host| Share { host, ..Share::default() }).collect(),
                Err(reason) => return Self::Unusable(Some(job.id), format!("its nodes can't be read: {reason}")),
            }
        }
        job.shares.shrink_to_fit();
        match (job.start, job.user.is_empty()) {
            (0, _) => Self::Unusable(Some(job.id), "it has no start time".into()),
            (_, true) => Self::Unusable(Some(job.id), "it has no user".into()),
            _ => Self::Started(Box::new(job)),
        }
    }
}

impl End {
    /// The job service has no word of its own for that.
    pub(crate) const REQUEUED: &str = "preempted";
}

impl ArrayTask {
    pub(super) fn new(id: Number, index: Number) -> Option<Self> {
        Some(Self { id: id.positive()?, index: index.get() })
    }
}

pub(super) fn names_no_node(nodes: &str) -> bool {
    ["", "None assigned", "(null)"].contains(&nodes)
}

pub(super) fn seconds_of(minutes: Number) -> i64 {
    minutes.get::<i64>().unwrap_or(0) * 60
}

/// The job service's word for a state in which a job has ended.
pub(super) fn final_state(state: &Words) -> Option<&'static str> {
    const SAME: [&str; 9] = [
        "completed",
        "failed",
        "cancelled",
        "timeout",
        "preempted",
        "out_of_memory",
        "node_fail",
        "boot_fail",
        "deadline",
    ];
    SAME.into_iter().find(|name| state.has(name))
}
