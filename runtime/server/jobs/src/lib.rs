//! The job service: jobs, tags and node states in SQLite, the metrics of jobs, and the job archive.
//!
//! A [`JobService`] joins the [`JobDatabase`], the [`JobArchive`], the site's [`Clusters`] and the sources of metrics.
//! Each call that reads a [`Job`] takes a [`Principal`](ccrt_accounts::Principal), which alone decides what it returns.
//! [`JobWorkers`] are the threads that archive stopped jobs and apply the retention. Nothing here serves HTTP, and
//! every call blocks.
//!
//! A *principal* is the user or program on whose behalf the server acts.
//! A *retention* is the periodic deletion, copying or moving of old jobs or node states.
//!
//! ```
//! use ccrt_accounts::Principal;
//! use ccrt_jobs::{JobDatabase, JobFilter, JobOrder, Pagination};
//!
//! let folder = tempfile::tempdir()?;
//! let database = JobDatabase::open(&folder.path().join("job.db"))?;
//! let filter = JobFilter::from_parameters([("state", "running"), ("numNodes[from]", "4")])?;
//! let page = Pagination::first(25);
//! let with_meta_data = false;
//! let jobs = database.jobs(&Principal::service(), &filter, &JobOrder::default(), page, with_meta_data)?;
//! assert!(jobs.is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Times are seconds since 1970, and durations are seconds, unless a comment says otherwise. `docs/server.md` and
//! `docs/job-archive.md` give the rules and the formats.

mod access;
pub mod archive;
mod config;
mod database;
mod filter;
mod kind_schema;
mod model;
mod service;
mod sources;
mod worker_signal;
mod workers;

pub use access::writable_tag_scopes;
pub use archive::JobArchive;
pub use ccrt_database::{Result, ServiceError, json};
pub use ccrt_system::now_in_seconds as now;
pub use config::{JobServiceConfig, RawJobServiceMainConfig, RawJobServiceTopConfig};
pub use database::{HistogramBin, JobDatabase, NodeStateKind, StateCount, UsageGrouping, UsageOrder, UsageSums};
pub use filter::{
    JobCondition, JobFilter, JobOrder, NumberField, Pagination, RetentionAction, SparedTags, TextField, TextMatch,
    named_span_seconds,
};
pub use model::*;
pub use service::{JobKey, JobService, LoadedMetrics, NodeStateReport, RooflinePoint, StopJobRequest};
pub use workers::JobWorkers;
