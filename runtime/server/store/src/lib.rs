//! The metric store: cc-metric-store's interface, on an engine that keeps what it acknowledges.
//!
//! A [`MetricStore`] holds recent samples in compressed chunks, makes them last with a log and snapshots,
//! and moves older ones to a Parquet archive, which queries read too. An [`api_router`] answers HTTP
//! requests for it. A [`StoreService`] is both, with its listener and subscriptions, as a [`StoreConfig`]
//! describes them.
//!
//! ```
//! use ccrt_store::{Aggregation, StoreHooks, StoredMetric, StoreOptions, MetricQuery, QueryRequest, MetricStore, WriteBatch};
//!
//! let folder = tempfile::tempdir()?;
//! let metrics = [("load".into(), StoredMetric { frequency: 60, aggregation: Aggregation::None })];
//! let store = MetricStore::open(StoreOptions::new(folder.path(), metrics), StoreHooks::default())?;
//! store.write(WriteBatch::of("load,cluster=alex,hostname=a01 value=1.5 1700000000")).wait()?;
//!
//! let query = MetricQuery { metric: "load".into(), host: "a01".into(), ..MetricQuery::default() };
//! let reply = store.query(&QueryRequest::new("alex", 1_700_000_000..1_700_000_600, vec![query]))?;
//! assert_eq!(reply.results[0][0].data, [1.5]);
//! store.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `docs/store.md` gives the routes and the formats of the files.

mod api;
mod archive;
mod backend;
mod config;
mod disk;
mod eviction;
#[doc(hidden)]
pub mod fuzzing;
mod ingest;
mod keeper;
mod memory;
mod query;
mod reference;
mod service;
mod status;
mod store;

pub use api::{StoreAccess, StoreAccessKeys, api_router};
pub use backend::{RunningJobs, UsedNodes};
pub use config::{
    Aggregation, CheckpointFormat, StoreConfig, StoreEngineConfig, StoreOptions, StoredMetric, Subscription,
};
pub use ingest::{WriteBatch, WriteOutcome};
pub use query::{
    HealthRequest, HealthState, MetricQuery, NodeHealth, QueryReply, QueryRequest, QueryResult, QueryTooLarge,
};
pub use service::StoreService;
pub use status::StoreStatus;
pub use store::{MetricStore, PendingResult, StoreHooks, StoreUnavailable};

use ccrt_system::now_in_seconds as now;
