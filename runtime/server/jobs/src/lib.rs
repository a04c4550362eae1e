//! The job service: jobs, tags, users and node states in SQLite, and their metrics and archive.
//!
//! A [`Service`] joins the [`Database`], the job [`Archive`], the [`Clusters`] and the sources of
//! metrics. Whatever reads a job takes a [`Viewer`], which alone decides who sees what. [`Workers`]
//! archive stopped jobs and apply the retention. Nothing here serves HTTP, and every call blocks.
//!
//! ```
//! use ccrt_jobs::{Database, Filter, Order, Page, Viewer};
//!
//! let folder = tempfile::tempdir()?;
//! let database = Database::open(&folder.path().join("job.db"))?;
//! let filter = Filter::from_parameters([("state", "running"), ("numNodes[from]", "4")])?;
//! assert!(database.jobs(&Viewer::service(), &filter, &Order::default(), Page::first(25), false)?.is_empty());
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

pub use access::{Role, Viewer};
pub use archive::Archive;
pub use config::Config;
pub use database::{
    Database, Group, Node, NodeState, Session, Source as UserSource, StateCount, Usage, UsageOrder, User, UserChange,
};
pub use error::{Error, Result};
pub use filter::{Condition, Filter, Match, Number, Order, Page, Retirement, SPANS, Spared, Text, span_named};
pub use model::*;
pub use service::{JobKey, Metrics, NodeReport, Roofline, Service, Stop};
pub use workers::Workers;

pub use ccrt_system::now_in_seconds as now;
