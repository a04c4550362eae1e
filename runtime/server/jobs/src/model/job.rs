//! A job, as the APIs and `meta.json` have it.
#![expect(missing_docs, reason = "the fields are those of ClusterCockpit's schema")]

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::json::{self, is_default};
use crate::{JobState, MetricUnit, Result, SeriesStatistics, ServiceError, Shared};

/// The values of `monitoringStatus`.
pub mod monitoring {
    pub const DISABLED: u8 = 0;
    pub const RUNNING_OR_ARCHIVING: u8 = 1;
    pub const FAILED: u8 = 2;
    pub const ARCHIVED: u8 = 3;
}

pub(crate) const MAX_TAGS: usize = 1000;

/// In the year 5138. A later time is in milliseconds.
const LATEST_TIME: i64 = 100_000_000_000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Job {
    /// The database's id, or 0 for a job that isn't there.
    #[serde(skip_serializing_if = "is_default")]
    pub id: i64,
    /// The scheduler's id.
    pub job_id: i64,
    pub cluster: String,
    pub sub_cluster: String,
    #[serde(skip_serializing_if = "is_default")]
    pub partition: String,
    pub project: String,
    pub user: String,
    #[serde(rename = "jobState")]
    pub state: JobState,
    pub shared: Shared,
    #[serde(skip_serializing_if = "is_default")]
    pub array_job_id: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub submit_time: i64,
    pub start_time: i64,
    /// In seconds. For a running job, until now.
    pub duration: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub walltime: i64,
    pub num_nodes: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub num_hwthreads: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub num_acc: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub smt: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub requested_memory: i64,
    /// One of [`monitoring`].
    #[serde(default = "monitored")]
    pub monitoring_status: u8,
    /// In kWh.
    pub energy: f64,
    pub resources: Vec<JobResource>,
    pub tags: Vec<JobTag>,
    pub meta_data: BTreeMap<String, String>,
    pub footprint: BTreeMap<String, f64>,
    pub energy_footprint: BTreeMap<String, f64>,
    pub statistics: BTreeMap<String, JobStatistics>,
    /// What else its JSON had.
    #[serde(flatten, skip_serializing)]
    pub unknown: BTreeMap<String, Value>,
}

fn monitored() -> u8 {
    monitoring::RUNNING_OR_ARCHIVING
}

/// A job's part of one node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobResource {
    pub hostname: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hwthreads: Vec<u32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub accelerators: Vec<String>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub configuration: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobTag {
    #[serde(default)]
    pub id: i64,
    #[serde(rename = "type")]
    pub kind: String,
    pub name: String,
    /// `global`, `admin`, or the user whose private tag it is.
    #[serde(default = "global")]
    pub scope: String,
}

fn global() -> String {
    JobTag::GLOBAL.into()
}

/// A metric over all of a job's nodes and its whole time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct JobStatistics {
    #[serde(default)]
    pub unit: MetricUnit,
    #[serde(flatten)]
    pub values: SeriesStatistics,
}

impl JobTag {
    pub const GLOBAL: &str = "global";
    pub const ADMIN: &str = "admin";

    pub(crate) fn check(&self) -> Result<()> {
        let fields = [("type", &self.kind), ("name", &self.name), ("scope", &self.scope)];
        fields.into_iter().try_for_each(|(field, text)| ccrt_database::check_required_text(field, text))
    }
}

impl Job {
    /// Reads the body of a start, where an unknown field is an error.
    pub fn from_request(mut request: Value) -> Result<Self> {
        // What a start says of these doesn't count.
        let ignored = ["id", "jobState", "concurrentJobs", "statistics", "footprint", "energyFootprint", "duration"];
        if let Some(entries) = request.as_object_mut() {
            entries.retain(|key, _| !ignored.contains(&&**key));
        }
        let job = Self::from_json(request)?;
        job.unknown
            .keys()
            .next()
            .map_or(Ok(()), |key| Err(ServiceError::invalid(format!("{key:.60}"), "unknown field")))?;
        Ok(job)
    }

    /// Reads `meta.json`, of this format or an older one.
    pub fn from_archive(text: &[u8]) -> Result<Self> {
        let mut meta = json::parse_value(text)?;
        // The schema allows a list of file systems there, which stays in the file.
        let statistics = meta.get_mut("statistics").and_then(Value::as_object_mut);
        if let Some(all) = statistics {
            all.retain(|_, one| !one.is_array());
        }
        let details = meta.get_mut("metaData").and_then(Value::as_object_mut).into_iter().flatten();
        for (_, value) in details.filter(|(_, value)| !value.is_string()) {
            *value = value.to_string().into();
        }
        Ok(Self { id: 0, ..Self::from_json(meta)? })
    }

    fn from_json(value: Value) -> Result<Self> {
        if !value.is_object() {
            return Err(ServiceError::Invalid("expected a job, as a JSON object".into()));
        } else if let Some(field) = ["jobId", "startTime"].into_iter().find(|field| value[field].is_null()) {
            return Err(ServiceError::invalid(field, "this field is required"));
        }
        let says_shared = value["shared"].as_str().is_some_and(|shared| !shared.is_empty());
        let mut job: Self = json::from_value(value)?;
        if let Some(exclusive) = job.unknown.remove("exclusive").filter(|_| !says_shared) {
            let shared = exclusive.as_i64().and_then(Shared::from_exclusive);
            job.shared = shared.ok_or_else(|| ServiceError::invalid("exclusive", "expected 0, 1 or 2"))?;
        }
        for tag in job.tags.iter_mut().filter(|tag| tag.scope.is_empty()) {
            tag.scope = global();
        }
        job.check().map(|()| job)
    }

    fn check(&self) -> Result<()> {
        let require =
            |holds: bool, field, reason: &str| if holds { Ok(()) } else { Err(ServiceError::invalid(field, reason)) };
        require(self.job_id >= 0, "jobId", "it can't be negative")?;
        check_name("cluster", &self.cluster)?;
        ccrt_database::check_required_text("user", &self.user)?;
        ccrt_database::check_optional_text("project", &self.project)?;
        ccrt_database::check_optional_text("partition", &self.partition)?;
        check_time("startTime", self.start_time)?;
        require((0..LATEST_TIME).contains(&self.duration), "duration", "expected seconds, 0 or more")?;
        require(self.monitoring_status <= monitoring::ARCHIVED, "monitoringStatus", "expected 0 to 3")?;
        require(!self.resources.is_empty(), "resources", "a job needs at least one")?;
        let nodes = self.num_nodes as usize;
        let listed = self.resources.len();
        require(nodes == listed, "numNodes", &format!("it is {nodes}, but there are {listed} resources"))?;
        let mut hosts = HashSet::new();
        for (index, JobResource { hostname, .. }) in self.resources.iter().enumerate() {
            let field = format!("resources[{index}].hostname");
            ccrt_database::check_required_text(&field, hostname)?;
            hosts
                .insert(hostname)
                .then_some(())
                .ok_or_else(|| ServiceError::invalid(field, "this host is there twice"))?;
        }
        require(self.tags.len() <= MAX_TAGS, "tags", &format!("a job may come with {MAX_TAGS}"))?;
        self.tags.iter().try_for_each(JobTag::check).map_err(|error| error.about("tags"))
    }

    /// When it has stopped, or now.
    pub fn end_time(&self) -> i64 {
        self.start_time.saturating_add(self.duration)
    }

    /// What the scheduler calls it.
    pub fn name(&self) -> &str {
        self.meta_data.get("jobName").map_or("", String::as_str)
    }
}

pub(crate) fn check_time(field: &str, time: i64) -> Result<()> {
    (1..LATEST_TIME)
        .contains(&time)
        .then_some(())
        .ok_or_else(|| ServiceError::invalid(field, "expected seconds since 1970"))
}

/// Checks a name that becomes the name of a file or a folder.
pub fn check_name(field: &str, name: &str) -> Result<()> {
    ccrt_database::check_required_text(field, name)?;
    if name.starts_with('.') || name.contains(['/', '\\']) {
        return Err(ServiceError::invalid(field, "it can't start with a dot, or hold a slash"));
    }
    Ok(())
}
