//! The native collectors: one file or folder for each, and one registry.
//!
//! [`configure`] makes a [`Collector`] from its options, without touching the node. Each call of
//! it then fills a [`CollectorRound`]. Devices are discovered anew in every round, so a collector that
//! can't work says why in each round, until it can.
//!
//! ```
//! use ccrt_collectors::{CollectorRound, configure};
//! use ccrt_config::{Node, Warnings};
//!
//! let options = Node::parse("collectors.json", r#"{"exclude_metrics": ["load_one"]}"#, &Warnings::default())?;
//! let mut loadavg = configure("loadavg", options.table()?, Default::default())?;
//! let mut round = CollectorRound::now();
//! loadavg.collect(&mut round)?;
//! assert_eq!(round.messages[0].series().name(), "load_five");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// What collectors share.
mod counter;
mod devices;
mod files;
mod gpus;
mod library;
mod meters;
mod metrics;
mod mounts;
mod program;
mod round;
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

use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader, choose};
use ccrt_system::Host;

pub use likwid::{LIKWID_HELPER, convert_likwid_group, evaluate_likwid_formula, serve_likwid};
pub use program::with_program_output;
pub use round::{CollectError, CollectorRound};

/// A source of messages that is asked periodically.
pub trait Collector: Send {
    /// Adds what it reads now to `round`. What was added before a failure counts.
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError>;

    /// Finds out whether this node can serve the collector, with no effect on it.
    fn probe(&mut self) -> Result<(), CollectError> {
        self.collect(&mut CollectorRound::now())
    }

    /// Opens and keeps what needs root, before privileges are dropped. What fails here is tried
    /// again, and reported, by each round.
    fn open(&mut self) {}

    /// Whether other collectors must rest during its round, because it would measure them.
    fn is_exclusive(&self) -> bool {
        false
    }

    /// Sets how long a measurement lasts, for a collector that measures over time.
    fn set_duration(&mut self, _duration: Duration) {}
}

type Constructor = fn(&mut ObjectReader<'_>, Arc<Host>) -> Result<Box<dyn Collector>, ConfigError>;

const REGISTRY: [(&str, Constructor); 28] = [
    ("beegfs_meta", beegfs::configure_meta),
    ("beegfs_storage", beegfs::configure_storage),
    ("cpufreq", cpufreq::configure),
    ("cpufreq_cpuinfo", cpufreq_cpuinfo::configure),
    ("cpustat", cpustat::configure),
    ("customcmd", customcmd::configure),
    ("diskstat", diskstat::configure),
    ("gpfs", gpfs::configure),
    ("ibstat", ibstat::configure),
    ("iostat", iostat::configure),
    ("ipmistat", ipmistat::configure),
    ("likwid", likwid::configure),
    ("loadavg", loadavg::configure),
    ("lustrestat", lustrestat::configure),
    ("memstat", memstat::configure),
    ("netstat", netstat::configure),
    ("nfs3stat", nfsstat::configure_v3),
    ("nfs4stat", nfsstat::configure_v4),
    ("nfsiostat", nfsiostat::configure),
    ("numastats", numastats::configure),
    ("nvidia", nvidia::configure),
    ("rapl", rapl::configure),
    ("rocm_smi", rocm_smi::configure),
    ("schedstat", schedstat::configure),
    ("slurm_cgroup", slurm_cgroup::configure),
    ("smartmon", smartmon::configure),
    ("tempstat", tempstat::configure),
    ("topprocs", topprocs::configure),
];

/// The names of the native collectors, sorted.
pub fn names() -> impl Iterator<Item = &'static str> {
    REGISTRY.into_iter().map(|entry| entry.0)
}

/// Makes the collector called `name`, from the options that its caller hasn't taken.
pub fn configure(
    name: &str,
    mut options: ObjectReader<'_>,
    host: Arc<Host>,
) -> Result<Box<dyn Collector>, ConfigError> {
    let name = if name == "numastat" { "numastats" } else { name };
    let constructor = choose("collector", name, &REGISTRY).map_err(|message| options.node().key_problem(message))?;
    let collector = constructor(&mut options, host)?;
    options.finish();
    Ok(collector)
}
