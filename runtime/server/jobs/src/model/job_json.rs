//! Reads and validates a job from JSON: the body of a start, or an archived `meta.json`.

use std::collections::HashSet;

use ccrt_database::{Result, ServiceError, check_optional_text, check_required_text, json};
use serde_json::Value;

use super::job::{Job, JobTag, monitoring};
use super::keywords::JobSharing;
use super::names::check_file_name;

pub(crate) const MAX_TAGS_PER_JOB: usize = 1000;

/// A time in the year 5138. A larger number is probably in milliseconds, and is refused.
const LATEST_TIME: i64 = 100_000_000_000;

/// The keys that a start may have, but whose values the service decides.
const IGNORED_AT_START: [&str; 7] =
    ["id", "jobState", "concurrentJobs", "statistics", "footprint", "energyFootprint", "duration"];

impl Job {
    /// Reads the body of a request that starts a job. An unknown field is an error.
    pub fn from_request(mut request: Value) -> Result<Self> {
        if let Some(entries) = request.as_object_mut() {
            entries.retain(|key, _| !IGNORED_AT_START.contains(&key.as_str()));
        }
        let job = Self::from_json(request)?;
        if let Some(key) = job.unknown.keys().next() {
            return Err(ServiceError::invalid(format!("{key:.60}"), "unknown field"));
        }
        Ok(job)
    }

    /// Reads a `meta.json` of the current format or an older one.
    pub fn from_archive(text: &[u8]) -> Result<Self> {
        let mut meta = json::parse_value(text)?;

        // ClusterCockpit's schema allows a list of file systems among the statistics. It stays in the file, unread.
        if let Some(Value::Object(statistics)) = meta.get_mut("statistics") {
            statistics.retain(|_, value| !value.is_array());
        }
        if let Some(Value::Object(meta_data)) = meta.get_mut("metaData") {
            for value in meta_data.values_mut() {
                if !value.is_string() {
                    *value = Value::String(value.to_string());
                }
            }
        }
        Ok(Self { id: 0, ..Self::from_json(meta)? })
    }

    fn from_json(value: Value) -> Result<Self> {
        if !value.is_object() {
            return Err(ServiceError::Invalid("expected a job, as a JSON object".into()));
        }
        for field in ["jobId", "startTime"] {
            if value[field].is_null() {
                return Err(ServiceError::invalid(field, "this field is required"));
            }
        }
        let has_shared_field = value["shared"].as_str().is_some_and(|shared| !shared.is_empty());
        let mut job: Self = json::from_value(value)?;

        // Older formats have `exclusive` in place of `shared`.
        if let Some(exclusive) = job.unknown.remove("exclusive")
            && !has_shared_field
        {
            let shared = exclusive.as_i64().and_then(JobSharing::from_exclusive);
            job.shared = shared.ok_or_else(|| ServiceError::invalid("exclusive", "expected 0, 1 or 2"))?;
        }
        for tag in &mut job.tags {
            if tag.scope.is_empty() {
                tag.scope = JobTag::GLOBAL.into();
            }
        }
        job.validate()?;
        Ok(job)
    }

    fn validate(&self) -> Result<()> {
        if self.job_id < 0 {
            return Err(ServiceError::invalid("jobId", "it can't be negative"));
        }
        check_file_name("cluster", &self.cluster)?;
        check_required_text("user", &self.user)?;
        check_optional_text("project", &self.project)?;
        check_optional_text("partition", &self.partition)?;
        check_time("startTime", self.start_time)?;
        if !(0..LATEST_TIME).contains(&self.duration) {
            return Err(ServiceError::invalid("duration", "expected seconds, 0 or more"));
        }
        if self.monitoring_status > monitoring::ARCHIVED {
            return Err(ServiceError::invalid("monitoringStatus", "expected 0 to 3"));
        }
        self.validate_resources()?;

        if self.tags.len() > MAX_TAGS_PER_JOB {
            return Err(ServiceError::invalid("tags", format!("a job may come with {MAX_TAGS_PER_JOB}")));
        }
        for tag in &self.tags {
            tag.validate().map_err(|error| error.about("tags"))?;
        }
        Ok(())
    }

    /// Checks that the job lists `numNodes` different hosts.
    fn validate_resources(&self) -> Result<()> {
        let listed = self.resources.len();
        if listed == 0 {
            return Err(ServiceError::invalid("resources", "a job needs at least one"));
        }
        if self.num_nodes as usize != listed {
            let reason = format!("it is {}, but there are {listed} resources", self.num_nodes);
            return Err(ServiceError::invalid("numNodes", reason));
        }

        let mut seen_hosts = HashSet::new();
        for (index, resource) in self.resources.iter().enumerate() {
            let field = format!("resources[{index}].hostname");
            check_required_text(&field, &resource.hostname)?;
            if !seen_hosts.insert(&resource.hostname) {
                return Err(ServiceError::invalid(field, "this host is there twice"));
            }
        }
        Ok(())
    }
}

/// Refuses a number that isn't plausible as seconds since 1970. The error names `field`.
pub(crate) fn check_time(field: &str, time: i64) -> Result<()> {
    if !(1..LATEST_TIME).contains(&time) {
        return Err(ServiceError::invalid(field, "expected seconds since 1970"));
    }
    Ok(())
}
