//! The job service: jobs, tags and node states in SQLite, and their metrics and archive.
//!
//! A [`JobService`] joins the [`JobDatabase`], the job [`JobArchive`], the [`Clusters`] and the sources of
//! metrics. Whatever reads a job takes a [`Principal`](ccrt_accounts::Principal), which alone decides who sees what. [`JobWorkers`]
//! archive stopped jobs and apply the retention. Nothing here serves HTTP, and every call blocks.
//!
//! ```
//! use ccrt_accounts::Principal;
//! use ccrt_jobs::{JobDatabase, JobFilter, JobOrder, Pagination};
//!
//! let folder = tempfile::tempdir()?;
//! let database = JobDatabase::open(&folder.path().join("job.db"))?;
//! let filter = JobFilter::from_parameters([("state", "running"), ("numNodes[from]", "4")])?;
//! assert!(database.jobs(&Principal::service(), &filter, &JobOrder::default(), Pagination::first(25), false)?.is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `docs/server.md` and `docs/job-archive.md` give the rules and the formats.

mod access;
pub mod archive;
mod config;
mod database;
mod filter;
mod model;
mod service;
mod sources;
mod workers;

pub use access::writable_tag_scopes;
pub use archive::JobArchive;
pub use ccrt_database::{Result, ServiceError, json};
pub use config::JobServiceConfig;
pub use database::{Group, JobDatabase, NodeRecord, NodeStateRecord, StateCount, UsageOrder, UsageSums};
pub use filter::{
    JobCondition, JobFilter, JobOrder, NumberField, Pagination, RetentionAction, SPANS, Spared, TextField, TextMatch,
    span_named,
};
pub use model::*;
pub use service::{JobKey, JobService, LoadedMetrics, NodeStateReport, RooflinePoint, StopJobRequest};
pub use workers::JobWorkers;

pub use ccrt_system::now_in_seconds as now;
