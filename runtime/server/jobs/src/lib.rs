//! The job service: jobs, tags, users and node states in SQLite, and their metrics and archive.
//!
//! A [`JobService`] joins the [`JobDatabase`], the job [`JobArchive`], the [`Clusters`] and the sources of
//! metrics. Whatever reads a job takes a [`Principal`], which alone decides who sees what. [`JobWorkers`]
//! archive stopped jobs and apply the retention. Nothing here serves HTTP, and every call blocks.
//!
//! ```
//! use ccrt_jobs::{JobDatabase, JobFilter, JobOrder, Pagination, Principal};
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
mod error;
mod filter;
pub mod json;
mod model;
mod service;
mod sources;
mod workers;

pub use access::{Principal, Role};
pub use archive::JobArchive;
pub use config::JobServiceConfig;
pub use database::{
    Group, JobDatabase, LoginSession, NodeRecord, NodeStateRecord, Source as UserSource, StateCount, UsageOrder,
    UsageSums, User, UserChange,
};
pub use error::{JobError, Result};
pub use filter::{
    JobCondition, JobFilter, JobOrder, NumberField, Pagination, RetentionAction, SPANS, Spared, TextField, TextMatch,
    span_named,
};
pub use model::*;
pub use service::{JobKey, JobService, LoadedMetrics, NodeStateReport, RooflinePoint, StopJobRequest};
pub use workers::JobWorkers;

pub use ccrt_system::now_in_seconds as now;
