//! Describes a list of jobs: which jobs, in which order, and which page of them.
//!
//! A job's *footprint* is one statistic for each of a few metrics, by which jobs are sorted and filtered. A *retention*
//! is the periodic deletion, copying or moving of old jobs or node states.

use ccrt_database::{Result, ServiceError, keywords};
use ccrt_system::now_in_seconds;

use crate::model::JobState;

/// The spans of time that end now and have a name, with their lengths in seconds.
const NAMED_SPANS: [(&str, i64); 6] = [
    ("last15m", 900),
    ("last1h", 3600),
    ("last6h", 21_600),
    ("last24h", 86_400),
    ("last7d", 604_800),
    ("last30d", 2_592_000),
];

/// Returns the length in seconds of a named span of time, such as `last24h`.
pub fn named_span_seconds(name: &str) -> Result<i64> {
    ccrt_config::choose("range", name, &NAMED_SPANS).copied().map_err(|reason| ServiceError::invalid("range", reason))
}

/// A field of a job that a filter compares as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextField {
    /// The scheduler's id of the job.
    JobId,
    /// The username of the job's owner.
    User,
    /// The project that the job is accounted to.
    Project,
    /// The name that the job has in the scheduler.
    Name,
    /// The name of the job's cluster.
    Cluster,
    /// The name of the job's subcluster.
    SubCluster,
    /// The scheduler's partition.
    Partition,
    /// The word that says who else may run on the job's nodes, such as `multi_user`.
    Shared,
    /// The name of any one of the job's hosts.
    Host,
}

/// A field of a job that is a number, to filter or to sort by.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum NumberField {
    /// The job's id in the database.
    Id,
    /// The scheduler's id of the job.
    JobId,
    /// The scheduler's id of the job's array.
    ArrayJobId,
    /// The time of the job's start.
    #[default]
    StartTime,
    /// The time of the job's end, which is now for a running job.
    EndTime,
    /// The seconds that the job has run.
    Duration,
    /// The seconds that the job may run.
    Walltime,
    /// The number of nodes.
    Nodes,
    /// The number of hardware threads.
    Hwthreads,
    /// The number of accelerators.
    Accelerators,
    /// The energy in kWh.
    Energy,
    /// The footprint with this key, such as `flops_any_avg`.
    Footprint(String),
}

impl NumberField {
    /// Returns the field that has this name in a URL or in JSON. A footprint's name is `footprint.KEY`.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "id" => Self::Id,
            "jobId" => Self::JobId,
            "arrayJobId" => Self::ArrayJobId,
            "startTime" | "start-time" => Self::StartTime,
            "stopTime" => Self::EndTime,
            "duration" => Self::Duration,
            "walltime" => Self::Walltime,
            "numNodes" => Self::Nodes,
            "numHwthreads" | "numHWThreads" => Self::Hwthreads,
            "numAcc" | "numAccelerators" => Self::Accelerators,
            "energy" => Self::Energy,
            _ => Self::Footprint(name.strip_prefix("footprint.")?.into()),
        })
    }
}

/// The comparison that a filter applies to a text field of a job.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TextMatch {
    /// The text is exactly this.
    Is(String),
    /// The text is anything but this.
    IsNot(String),
    /// The text contains this, in any case of ASCII letters.
    Contains(String),
    /// The text starts with this, in any case of ASCII letters.
    StartsWith(String),
    /// The text ends with this, in any case of ASCII letters.
    EndsWith(String),
    /// The text is exactly one of these.
    Among(Vec<String>),
}

impl TextMatch {
    /// Returns whether `text` passes the test, by the same rules as in the database.
    pub fn matches(&self, text: &str) -> bool {
        let lower = str::to_ascii_lowercase;
        match self {
            Self::Is(other) => text == other,
            Self::IsNot(other) => text != other,
            Self::Contains(part) => lower(text).contains(&lower(part)),
            Self::StartsWith(part) => lower(text).starts_with(&lower(part)),
            Self::EndsWith(part) => lower(text).ends_with(&lower(part)),
            Self::Among(others) => others.iter().any(|other| text == other),
        }
    }
}

keywords! {
    /// The tags that protect a job from a deletion or from the retention.
    #[derive(Default)]
    pub SparedTags {
        /// No tag protects a job.
        #[default]
        None = "none",
        /// Any tag protects a job.
        All = "all",
        /// Any tag protects a job, apart from those of the automatic types `app` and `jobClass`.
        User = "user",
    }
}

/// What the retention does with an old job's files in the archive.
///
/// The column `is_retired` records the number for each job, so that a later run doesn't repeat the action.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RetentionAction {
    /// The job's files are copied to another archive, or exported as Parquet.
    Copy = 1,
    /// The job's files are deleted from the archive.
    Removal = 2,
}

/// One condition of a [`JobFilter`], which a job must meet to be selected.
#[derive(Clone, Debug, PartialEq)]
pub enum JobCondition {
    /// The field passes the test.
    Text(TextField, TextMatch),
    /// The field is at least this number.
    AtLeast(NumberField, f64),
    /// The field is at most this number.
    AtMost(NumberField, f64),
    /// The job's state is one of these.
    States(Vec<JobState>),
    /// The job's id in the database is one of these.
    Ids(Vec<i64>),
    /// The job has a tag with one of these ids.
    Tags(Vec<i64>),
    /// The job doesn't run, doesn't wait for the archiver, and has no tag that protects it.
    Disposable(SparedTags),
    /// The retention hasn't yet applied this action to the job.
    AwaitsRetention(RetentionAction),
}

/// A selection of jobs, as the conditions that a job must all meet. The default passes every job.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct JobFilter(pub Vec<JobCondition>);

impl JobFilter {
    /// Returns the filter for the jobs that are running.
    pub fn running() -> Self {
        Self(vec![JobCondition::States(vec![JobState::Running])])
    }

    /// Adds a condition.
    #[must_use]
    pub fn and(mut self, condition: JobCondition) -> Self {
        self.0.push(condition);
        self
    }

    /// Adds the condition that `field` is exactly `value`.
    #[must_use]
    pub fn and_equals(self, field: TextField, value: &str) -> Self {
        self.and(JobCondition::Text(field, TextMatch::Is(value.into())))
    }

    /// Returns the value that the filter demands of `field`, if it demands an exact one.
    pub fn exact_value(&self, field: TextField) -> Option<&str> {
        self.0.iter().find_map(|condition| match condition {
            JobCondition::Text(tested, TextMatch::Is(value)) if *tested == field => Some(value.as_str()),
            _ => None,
        })
    }

    /// Reads a filter from a URL's parameters, as the REST API or the web pages name them.
    ///
    /// An empty value sets no condition. If `state`, `tag` or `dbId` is repeated, any of its values passes.
    pub fn from_parameters<'a>(parameters: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<Self> {
        let mut conditions = Vec::new();
        let mut states = Vec::new();
        let mut tags = Vec::new();
        let mut ids = Vec::new();
        for (key, value) in parameters {
            if value.is_empty() {
                continue;
            }
            let invalid = |reason: &str| ServiceError::invalid(format_args!("{key:.60}"), reason);
            let equals = |field| JobCondition::Text(field, TextMatch::Is(value.into()));
            match key {
                "state" => states.push(value.parse::<JobState>().map_err(|reason| invalid(&reason))?),
                "tag" => tags.push(value.parse().map_err(|_| invalid("expected a tag's id"))?),
                "dbId" => ids.push(value.parse().map_err(|_| invalid("expected a job's id"))?),
                "range" => {
                    let earliest = now_in_seconds() - named_span_seconds(value)?;
                    conditions.push(JobCondition::AtLeast(NumberField::StartTime, earliest as f64));
                }
                "cluster" => conditions.push(equals(TextField::Cluster)),
                "subCluster" => conditions.push(equals(TextField::SubCluster)),
                "partition" => conditions.push(equals(TextField::Partition)),
                "user" => conditions.push(equals(TextField::User)),
                "project" => conditions.push(equals(TextField::Project)),
                "shared" => conditions.push(equals(TextField::Shared)),
                "node" => conditions.push(equals(TextField::Host)),
                "jobName" => conditions.push(JobCondition::Text(TextField::Name, TextMatch::Contains(value.into()))),
                _ => conditions.extend(parse_bounds(key, value).map_err(invalid)?),
            }
        }

        if !states.is_empty() {
            conditions.push(JobCondition::States(states));
        }
        if !ids.is_empty() {
            conditions.push(JobCondition::Ids(ids));
        }
        if !tags.is_empty() {
            conditions.push(JobCondition::Tags(tags));
        }
        Ok(Self(conditions))
    }
}

/// Parses a parameter of the form `FIELD=N`, `FIELD=FROM-TO`, `FIELD[from]=N` or `FIELD[to]=N`.
fn parse_bounds(key: &str, value: &str) -> Result<Vec<JobCondition>, &'static str> {
    let (name, from, to) = if let Some(name) = key.strip_suffix("[from]") {
        (name, value, "")
    } else if let Some(name) = key.strip_suffix("[to]") {
        (name, "", value)
    } else if let Some((from, to)) = value.split_once('-') {
        (key, from, to)
    } else {
        (key, value, value)
    };
    let field = NumberField::named(name).ok_or("unknown parameter")?;

    let mut conditions = Vec::new();
    if !from.is_empty() {
        conditions.push(JobCondition::AtLeast(field.clone(), parse_bound(from)?));
    }
    if !to.is_empty() {
        conditions.push(JobCondition::AtMost(field, parse_bound(to)?));
    }
    Ok(conditions)
}

fn parse_bound(text: &str) -> Result<f64, &'static str> {
    match text.parse::<f64>() {
        Ok(number) if number.is_finite() => Ok(number),
        _ => Err("expected a number, or FROM-TO"),
    }
}

/// The order of a list of jobs. By default the job that started last is first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct JobOrder {
    /// The field to sort by.
    pub field: NumberField,
    /// True if the smallest value is first.
    pub is_ascending: bool,
}

/// The range of a list's items that a query returns as one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pagination {
    /// The number of items before the page.
    pub offset: i64,
    /// The greatest number of items on the page.
    pub limit: i64,
}

impl Pagination {
    /// The whole list as one page.
    pub const ALL: Self = Self::first(i64::MAX);

    /// Returns the page with the first `limit` items.
    pub const fn first(limit: i64) -> Self {
        Self { offset: 0, limit }
    }

    /// Returns the page with this number, counted from 1, where each page has `size` items.
    pub fn numbered(page: i64, size: i64) -> Self {
        Self { offset: (page.max(1) - 1).saturating_mul(size), limit: size }
    }
}
