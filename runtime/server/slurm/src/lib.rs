//! The Slurm adapter: brings every job from Slurm's commands to a job service.
//!
//! A [`SlurmAdapter`] follows each cluster on a thread of its own. What it finds goes to an outbox on
//! disk, from which another thread delivers it, so neither side waits for the other. From a prolog
//! or an epilog, [`notify_daemon`] makes it look at a job at once. Both read cc-slurm-adapter's
//! [`AdapterConfig`].
//!
//! ```
//! let text = r#"{"ccRestUrl": "http://localhost:8080", "ccRestJwt": "x", "slurmPollInterval": 30}"#;
//! let config = ccrt_slurm::AdapterConfig::read(&ccrt_config::Node::parse("a.json", text, &Default::default())?)?;
//! assert!(config.summary().contains(&("slurmPollInterval", "30s".into())));
//! # Ok::<(), ccrt_config::Problem>(())
//! ```

mod config;
mod daemon;
mod endpoint;
mod event;
mod follower;
#[doc(hidden)]
pub mod fuzzing;
mod hook;
mod hook_listener;
mod ledger;
mod outbox;
mod patience;
mod pid_file;
mod resources;
mod scheduler;
mod service;
mod state;

use ccrt_system::now_in_seconds as now;
pub use config::{AdapterConfig, DEFAULT_CONFIG_PATH};
pub use daemon::SlurmAdapter;
pub use endpoint::HookEndpoint;
pub use hook::{HookMessage, notify_daemon};
