//! The metric store: cc-metric-store's interface, on an engine that keeps what it acknowledges.
//!
//! cc-metric-store is ClusterCockpit's in-memory database of time series, which this store replaces.
//!
//! A [`MetricStore`] holds recent samples in compressed chunks in memory, makes them durable with a
//! log and snapshots, and moves older ones to a Parquet archive, which queries read too.
//! [`api_router`] returns the HTTP routes for a store. A [`StoreService`] runs both, with the listener and
//! the NATS subscriptions that a [`StoreConfig`] describes.
//!
//! ```
//! use ccrt_store::{
//!     Aggregation, MetricQuery, MetricStore, QueryRequest, StoreHooks, StoreOptions, StoredMetric, WriteBatch,
//! };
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
//! # Inside a store
//!
//! Start reading at the module `memory`, which explains series, slots and chunks. An open store has
//! three threads, which the module `store` starts:
//!
//! - The *ingest* thread (`ingest`) parses each write, appends it to the log, and stores it in memory.
//! - The *sync* thread (`disk`) syncs the log. Only then is a write acknowledged.
//! - The *maintenance* thread (`maintenance`) writes snapshots, and moves old samples to the `archive`.
//!
//! A `query` runs on its caller's thread. `docs/store.md` gives the routes and the formats of the files.

mod api;
mod archive;
mod cc_backend;
mod cc_metric_store;
mod config;
mod disk;
mod encoding;
mod error;
mod eviction;
#[doc(hidden)]
pub mod fuzzing;
mod go_json;
mod ingest;
mod maintenance;
mod memory;
mod options;
mod pending;
mod query;
mod running_jobs;
mod service;
mod state;
mod status;
mod store;

pub use api::{RawStoreAccessConfig, StoreAccess, api_router};
pub use config::{StoreConfig, StoreEngineConfig, StoreSubscription, config_schema};
pub use error::StoreUnavailable;
pub use ingest::{WriteBatch, WriteOutcome};
pub use options::{Aggregation, CheckpointFormat, StoreOptions, StoredMetric};
pub use pending::PendingResult;
pub use query::{
    HealthRequest, HealthState, MetricQuery, NodeHealth, QueryReply, QueryRequest, QueryResult, QueryTooLarge,
};
pub use running_jobs::{RunningJobs, UsedNodes};
pub use service::StoreService;
pub use status::StoreStatus;
pub use store::{MetricStore, StoreHooks};
