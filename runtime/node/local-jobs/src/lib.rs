//! Says which Slurm job owns what on this node, without asking Slurm's daemons.
//!
//! A [`LocalJobFinder`] follows the node's jobs through Slurm's control groups, or else through the processes below
//! each `slurmstepd`, and describes each as a [`LocalJob`]. A [`LocalJobReader`] turns those into the table `jobs`, whose
//! keys are such as `hwthread/5`, `accelerator/0` and `node`.
//!
//! ```
//! use ccrt_local_jobs::LocalJobReader;
//! use ccrt_system::Host;
//!
//! let host = Host::default();
//! let mut reader = LocalJobReader::new(host.root(), host.hwthreads());
//! if let Some(table) = reader.refresh() {
//!     println!("the node's job is {:?}", table.rows.get("node"));
//! }
//! ```
//!
//! A refresh is called every second on nodes that should compute, so it costs only a few system calls while no job
//! begins or ends. inotify reports new control groups, and without those, `slurmd` and each `slurmstepd` are watched.

mod background;
mod cgroups;
mod daemon_watch;
mod environment;
mod finder;
mod gaps;
mod gpus;
mod hwthread_set;
mod job;
mod processes;
mod reader;
mod step;
mod step_search;
mod table;
mod tracked_job;
mod users;

pub use finder::LocalJobFinder;
pub use hwthread_set::HwthreadSet;
pub use job::{LocalGpu, LocalJob};
pub use reader::LocalJobReader;
pub use table::JOB_COLUMNS;
