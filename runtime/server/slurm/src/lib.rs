//! The Slurm adapter, which reports every job that Slurm's commands show to a job service.
//!
//! A [`SlurmAdapter`] is the daemon. It follows each cluster on a thread of its own, which writes the
//! starts and stops of jobs to an outbox on disk. Another thread sends them from there, so Slurm and
//! the job service never wait for each other. A prolog or an epilog calls [`notify_daemon`] to have a
//! job looked up before the next poll. The daemon and the hook read cc-slurm-adapter's configuration
//! file; see [`AdapterConfig`]. cc-slurm-adapter is ClusterCockpit's adapter, which this one can replace.
//!
//! ```
//! let text = r#"{"ccRestUrl": "http://localhost:8080", "ccRestJwt": "x", "slurmPollInterval": 30}"#;
//! let root = ccrt_config::ConfigNode::parse("a.json", text, &Default::default())?;
//! let config = ccrt_slurm::AdapterConfig::read(&root)?;
//! assert!(config.summary().contains(&("slurmPollInterval", "30s".into())));
//! # Ok::<(), ccrt_config::ConfigError>(())
//! ```

mod best_effort;
mod config;
mod daemon;
mod discovery;
mod endpoint;
mod event;
mod follower;
#[doc(hidden)]
pub mod fuzzing;
mod hook;
mod hook_listener;
mod inbox;
mod ledger;
mod outbox;
mod pid_file;
mod resources;
mod retry;
mod scheduler;
mod sender;
mod service;
mod shutdown;
mod state;

pub use config::{AdapterConfig, DEFAULT_CONFIG_PATH, config_schema};
pub use daemon::SlurmAdapter;
pub use endpoint::HookEndpoint;
pub use hook::{HookMessage, notify_daemon};
