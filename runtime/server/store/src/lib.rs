//! The metric store: cc-metric-store's interface, on an engine that keeps what it acknowledges.
//!
//! A [`Store`] holds recent samples in compressed chunks, makes them last with a log and snapshots,
//! and moves older ones to a Parquet archive, which queries read too. An [`Api`] answers HTTP
//! requests for it. A [`Service`] is both, with its listener and subscriptions, as a [`Config`]
//! describes them.
//!
//! ```
//! use ccrt_store::{Aggregation, Hooks, Metric, Options, Query, Request, Store, Write};
//!
//! let folder = tempfile::tempdir()?;
//! let metrics = [("load".into(), Metric { frequency: 60, aggregation: Aggregation::None })];
//! let store = Store::open(Options::new(folder.path(), metrics), Hooks::default())?;
//! store.write(Write::of("load,cluster=alex,hostname=a01 value=1.5 1700000000")).wait()?;
//!
//! let query = Query { metric: "load".into(), host: "a01".into(), ..Query::default() };
//! let reply = store.query(&Request::new("alex", 1_700_000_000..1_700_000_600, vec![query]))?;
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
mod sink;
mod status;
mod store;

pub use api::{Access, Api};
pub use backend::{RunningJobs, UsedNodes};
pub use config::{Aggregation, Config, Engine, FileFormat, Metric, Options, Subscription, nats_receiver};
pub use ingest::{Rules, Write, Written};
pub use query::{Answer, HealthRequest, HealthState, NodeHealth, Query, Reply, Request, TooLarge};
pub use service::Service;
pub use sink::{register_open_store, register_sink};
pub use status::Status;
pub use store::{Hooks, Pending, Store, Unavailable};

use ccrt_system::now_in_seconds as now;
