//! Which jobs, in which order, and which page of them.

use crate::{JobState, Result, ServiceError};
use ccrt_database::keywords;

/// A job's fields that are text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "they are a job's fields")]
pub enum TextField {
    JobId,
    User,
    Project,
    Name,
    Cluster,
    SubCluster,
    Partition,
    Shared,
    /// Any of its hosts.
    Host,
}

/// A job's fields that are numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[expect(missing_docs, reason = "they are a job's fields")]
pub enum NumberField {
    Id,
    JobId,
    ArrayJobId,
    #[default]
    StartTime,
    EndTime,
    Duration,
    Walltime,
    Nodes,
    Hwthreads,
    Accelerators,
    Energy,
    /// With its key, such as `flops_any_avg`.
    Footprint(String),
}

/// What a text must be like. Only `Is`, `IsNot` and `Among` mind the case.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it")]
pub enum TextMatch {
    Is(String),
    IsNot(String),
    Contains(String),
    StartsWith(String),
    EndsWith(String),
    Among(Vec<String>),
}

keywords! {
    /// Which tagged jobs a deletion leaves. `user` is for tags of other types than `app` and `jobClass`.
    #[derive(Default)]
    pub Spared { #[default] None = "none", All = "all", User = "user" }
}

/// One thing that must hold for a job.
#[derive(Clone, Debug, PartialEq)]
pub enum JobCondition {
    /// A text matches.
    Text(TextField, TextMatch),
    /// A number is at least this.
    AtLeast(NumberField, f64),
    /// A number is at most this.
    AtMost(NumberField, f64),
    /// Its state is one of these.
    States(Vec<JobState>),
    /// Its id in the database is one of these.
    Ids(Vec<i64>),
    /// It has one of these tags.
    Tags(Vec<i64>),
    /// It doesn't run, doesn't wait for the archiver, and has no tag that spares it.
    Disposable(Spared),
    /// The retention hasn't come this far with it.
    Awaits(RetentionAction),
}

/// What the retention does with a job's archive. The database keeps these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RetentionAction {
    /// It is copied to the target.
    Copy = 1,
    /// It is removed.
    Removal = 2,
}

/// Conditions that must all hold.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct JobFilter(pub Vec<JobCondition>);

/// The order of a list. By default the newest job is first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct JobOrder {
    /// By what.
    pub field: NumberField,
    /// Whether the smallest is first.
    pub is_ascending: bool,
}

/// A part of a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pagination {
    /// How many come before it.
    pub offset: i64,
    /// How many it has at most.
    pub limit: i64,
}

impl Pagination {
    /// The whole list.
    pub const ALL: Self = Self::first(i64::MAX);

    /// The start of the list.
    pub const fn first(limit: i64) -> Self {
        Self { offset: 0, limit }
    }

    /// Pages count from 1.
    pub fn numbered(page: i64, size: i64) -> Self {
        Self { offset: (page.max(1) - 1).saturating_mul(size), limit: size }
    }
}

/// The spans of time that end now and have a name, in seconds.
pub const SPANS: [(&str, i64); 6] = [
    ("last15m", 900),
    ("last1h", 3600),
    ("last6h", 21_600),
    ("last24h", 86_400),
    ("last7d", 604_800),
    ("last30d", 2_592_000),
];

/// One of the [`SPANS`].
pub fn span_named(name: &str) -> Result<i64> {
    ccrt_config::choose("range", name, &SPANS).copied().map_err(|reason| ServiceError::invalid("range", reason))
}

impl TextMatch {
    /// As the database would have it.
    pub fn holds_for(&self, text: &str) -> bool {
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

impl NumberField {
    /// The field of that name in JSON.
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

impl JobFilter {
    /// With one more condition.
    #[must_use]
    pub fn and(mut self, condition: JobCondition) -> Self {
        self.0.push(condition);
        self
    }

    /// With a text that must be exactly this.
    #[must_use]
    pub fn with(self, field: TextField, value: &str) -> Self {
        self.and(JobCondition::Text(field, TextMatch::Is(value.into())))
    }

    /// What a text must be exactly, if anything.
    pub fn fixed(&self, field: TextField) -> Option<&str> {
        self.0.iter().find_map(|one| match one {
            JobCondition::Text(text, TextMatch::Is(value)) if *text == field => Some(&**value),
            _ => None,
        })
    }

    /// The jobs that run.
    pub fn running() -> Self {
        Self(vec![JobCondition::States(vec![JobState::Running])])
    }

    /// From a URL's parameters, in either dialect. An empty value sets no condition.
    pub fn from_parameters<'a>(parameters: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<Self> {
        let mut filter = Self::default();
        let mut states = Vec::new();
        let mut tags = Vec::new();
        let mut ids = Vec::new();
        for (key, value) in parameters {
            let invalid = |reason: &dyn std::fmt::Display| ServiceError::invalid(format_args!("{key:.60}"), reason);
            let text = |field| JobCondition::Text(field, TextMatch::Is(value.into()));
            match key {
                _ if value.is_empty() => {}
                "state" => states.push(value.parse().map_err(|reason| invalid(&reason))?),
                "tag" => tags.push(value.parse().map_err(|_| invalid(&"expected a tag's id"))?),
                "dbId" => ids.push(value.parse().map_err(|_| invalid(&"expected a job's id"))?),
                "range" => filter
                    .0
                    .push(JobCondition::AtLeast(NumberField::StartTime, (crate::now() - span_named(value)?) as f64)),
                "cluster" => filter.0.push(text(TextField::Cluster)),
                "subCluster" => filter.0.push(text(TextField::SubCluster)),
                "partition" => filter.0.push(text(TextField::Partition)),
                "user" => filter.0.push(text(TextField::User)),
                "project" => filter.0.push(text(TextField::Project)),
                "shared" => filter.0.push(text(TextField::Shared)),
                "node" => filter.0.push(text(TextField::Host)),
                "jobName" => filter.0.push(JobCondition::Text(TextField::Name, TextMatch::Contains(value.into()))),
                _ => filter.0.extend(bounds(key, value).map_err(|reason| invalid(&reason))?),
            }
        }
        filter.0.extend((!states.is_empty()).then_some(JobCondition::States(states)));
        filter.0.extend((!ids.is_empty()).then_some(JobCondition::Ids(ids)));
        filter.0.extend((!tags.is_empty()).then_some(JobCondition::Tags(tags)));
        Ok(filter)
    }
}

/// From `FIELD=N`, `FIELD=FROM-TO`, `FIELD[from]=N` or `FIELD[to]=N`.
fn bounds(key: &str, value: &str) -> Result<Vec<JobCondition>, &'static str> {
    let (name, (from, to)) = match (key.strip_suffix("[from]"), key.strip_suffix("[to]")) {
        (Some(name), _) => (name, (value, "")),
        (_, Some(name)) => (name, ("", value)),
        _ => (key, value.split_once('-').unwrap_or((value, value))),
    };
    let field = NumberField::named(name).ok_or("unknown parameter")?;
    let number = |text: &str| {
        let parse =
            || text.parse().ok().filter(|number: &f64| number.is_finite()).ok_or("expected a number, or FROM-TO");
        (!text.is_empty()).then(parse).transpose()
    };
    let least = number(from)?.map(|least| JobCondition::AtLeast(field.clone(), least));
    Ok(least.into_iter().chain(number(to)?.map(|most| JobCondition::AtMost(field, most))).collect())
}
