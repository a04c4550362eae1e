//! A job, as the APIs and the archive's `meta.json` have it.
//!
//! A job's *footprint* is one statistic for each of a few metrics, by which jobs are sorted and filtered.

use std::collections::BTreeMap;

use ccrt_database::json::is_default;
use ccrt_database::{Result, check_required_text};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::data::SeriesStatistics;
use super::keywords::{JobSharing, JobState};
use super::unit::MetricUnit;

/// The values of a job's `monitoringStatus`.
pub mod monitoring {
    /// The job isn't archived when it stops.
    pub const DISABLED: u8 = 0;
    /// The job runs, or waits for the archiver.
    pub const RUNNING_OR_ARCHIVING: u8 = 1;
    /// An attempt to archive the job has failed.
    pub const FAILED: u8 = 2;
    /// The job's series are in the archive.
    pub const ARCHIVED: u8 = 3;
}

/// One run of a batch job, without its series. A number that the scheduler hasn't given is 0.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Job {
    /// The job's id in the database, or 0 for a job that isn't there.
    #[serde(skip_serializing_if = "is_default")]
    pub id: i64,
    /// The scheduler's id of the job. A scheduler may use an id again.
    pub job_id: i64,
    /// The name of the job's cluster.
    pub cluster: String,
    /// The name of the job's subcluster. If a start leaves it empty, the first host decides.
    pub sub_cluster: String,
    /// The scheduler's partition, which may be empty.
    #[serde(skip_serializing_if = "is_default")]
    pub partition: String,
    /// The project that the job is accounted to, which may be empty.
    pub project: String,
    /// The username of the job's owner.
    pub user: String,
    /// The job's state in the scheduler.
    #[serde(rename = "jobState")]
    pub state: JobState,
    /// The other jobs that may run on this job's nodes.
    pub shared: JobSharing,
    /// The scheduler's id of the job array that this job belongs to.
    #[serde(skip_serializing_if = "is_default")]
    pub array_job_id: i64,
    /// The time of the job's submission, in seconds since 1970.
    #[serde(skip_serializing_if = "is_default")]
    pub submit_time: i64,
    /// The time of the job's start, in seconds since 1970.
    pub start_time: i64,
    /// The seconds from the job's start to its end, or until now if it is running.
    pub duration: i64,
    /// The seconds that the scheduler allows the job to run.
    #[serde(skip_serializing_if = "is_default")]
    pub walltime: i64,
    /// The number of nodes, each of which has an entry in `resources`.
    pub num_nodes: u32,
    /// The number of hardware threads on all nodes together.
    #[serde(skip_serializing_if = "is_default")]
    pub num_hwthreads: u32,
    /// The number of accelerators on all nodes together.
    #[serde(skip_serializing_if = "is_default")]
    pub num_acc: u32,
    /// The number of hardware threads that the job uses on each core.
    #[serde(skip_serializing_if = "is_default")]
    pub smt: u32,
    /// The memory that the job has asked for, as the scheduler has reported it.
    #[serde(skip_serializing_if = "is_default")]
    pub requested_memory: i64,
    /// The progress of archiving, as one of the constants in [`monitoring`].
    #[serde(default = "default_monitoring_status")]
    pub monitoring_status: u8,
    /// The energy that the job has used, in kWh.
    pub energy: f64,
    /// The job's share of each of its nodes.
    pub resources: Vec<JobResource>,
    /// The job's tags. A job from the database has only those that the principal may see.
    pub tags: Vec<JobTag>,
    /// Free texts by key, such as `jobName` and `jobScript`.
    pub meta_data: BTreeMap<String, String>,
    /// One statistic for each metric that the cluster chooses, under keys such as `flops_any_avg`.
    pub footprint: BTreeMap<String, f64>,
    /// The parts of `energy` in kWh, by metric.
    pub energy_footprint: BTreeMap<String, f64>,
    /// The statistics of each metric over the whole job.
    pub statistics: BTreeMap<String, JobStatistics>,
    /// The keys of the job's JSON that are none of the fields above.
    #[serde(flatten, skip_serializing)]
    pub unknown: BTreeMap<String, Value>,
}

fn default_monitoring_status() -> u8 {
    monitoring::RUNNING_OR_ARCHIVING
}

impl Job {
    /// Returns the time at which the job has stopped. For a running job, that is when it was read from the database.
    pub fn end_time(&self) -> i64 {
        self.start_time.saturating_add(self.duration)
    }

    /// Returns the job's name in the scheduler, or an empty string if it has none.
    pub fn name(&self) -> &str {
        self.meta_data.get("jobName").map_or("", String::as_str)
    }
}

/// One node that a job runs on, with the hardware threads and accelerators that the scheduler has given the job there.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobResource {
    /// The node's name.
    pub hostname: String,
    /// The ids of the job's hardware threads. An empty list means all, unless other users share the node.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hwthreads: Vec<u32>,
    /// The ids of the job's accelerators, as the cluster's topology has them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub accelerators: Vec<String>,
    /// A free text about the node's configuration, which is only stored.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub configuration: String,
}

/// A label that jobs can have. Its type, name and scope together identify it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobTag {
    /// The tag's id in the database, or 0 if that isn't known.
    #[serde(default)]
    pub id: i64,
    /// The tag's category, such as `app`.
    #[serde(rename = "type")]
    pub kind: String,
    /// The tag's name within its category.
    pub name: String,
    /// The scope that decides who sees the tag: `global`, `admin`, or the username for a private tag.
    #[serde(default = "default_tag_scope")]
    pub scope: String,
}

fn default_tag_scope() -> String {
    JobTag::GLOBAL.into()
}

impl JobTag {
    /// The scope of the tags that everyone sees.
    pub const GLOBAL: &str = "global";
    /// The scope of the tags that only staff see.
    pub const ADMIN: &str = "admin";

    pub(crate) fn validate(&self) -> Result<()> {
        check_required_text("type", &self.kind)?;
        check_required_text("name", &self.name)?;
        check_required_text("scope", &self.scope)
    }
}

/// The statistics of one metric over all of a job's nodes and its whole time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct JobStatistics {
    /// The unit of the values.
    #[serde(default)]
    pub unit: MetricUnit,
    /// The average of the nodes' averages, and the smallest and the largest value of any node.
    #[serde(flatten)]
    pub values: SeriesStatistics,
}
