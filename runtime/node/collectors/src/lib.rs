//! The native collectors, which read a node's metrics from the kernel, from programs and from vendors' libraries.
//!
//! [`configure`] makes a [`Collector`] from its name and options, without touching the node. Each call of the
//! collector, called a round, then fills a [`CollectorRound`] with messages. Devices are discovered anew in every
//! round, so a collector that can't work returns a [`CollectError`] in each round, until it can. [`names`] and
//! [`schema`] list the collectors and their options.
//!
//! ```
//! use ccrt_collectors::{CollectorRound, configure};
//! use ccrt_config::{ConfigNode, ConfigWarnings};
//!
//! let text = r#"{"exclude_metrics": ["load_one"]}"#;
//! let options = ConfigNode::parse("collectors.json", text, &ConfigWarnings::default())?;
//! let mut loadavg = configure("loadavg", options.object_reader()?, Default::default())?;
//!
//! let mut round = CollectorRound::now();
//! loadavg.collect(&mut round)?;
//! assert_eq!(round.messages[0].series().name(), "load_five");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Adding a collector
//!
//! Each collector has a module with a struct for its options and a struct that implements [`Collector`]. `schedstat.rs`
//! is a short example. Add the options to the table in `registry.rs`, and a section to `docs/collectors.md`.

// The crate's interface.
mod collector;
mod error;
mod registry;
mod round;

// Code that several collectors share.
mod counter;
mod counter_metrics;
mod devices;
mod files;
mod gpus;
mod library;
mod mounts;
mod program;
mod series;
mod topology;

// The collectors.
mod beegfs;
mod cpufreq;
mod cpufreq_cpuinfo;
mod cpustat;
mod customcmd;
mod diskstat;
mod gpfs;
mod ibstat;
mod iostat;
mod ipmistat;
mod likwid;
mod loadavg;
mod lustrestat;
mod memstat;
mod netstat;
mod nfsiostat;
mod nfsstat;
mod numastats;
mod nvidia;
mod rapl;
mod rocm_smi;
mod schedstat;
mod slurm_cgroup;
mod smartmon;
mod tempstat;
mod topprocs;

pub use collector::Collector;
pub use error::CollectError;
pub use likwid::{LIKWID_HELPER, convert_likwid_group, evaluate_likwid_formula, serve_likwid};
pub use program::with_program_output;
pub use registry::{configure, names, schema};
pub use round::CollectorRound;
