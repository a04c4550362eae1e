//! The native collectors: one file for each, and one registry.
//!
//! [`configure`] makes a [`Collector`] from its options, without touching the node. Each call of
//! it then fills a [`Round`]. Devices are discovered anew in every round.

mod counter;
mod cpustat;
mod devices;
mod diskstat;
mod iostat;
mod loadavg;
mod memstat;
mod metrics;
mod netstat;
mod round;

use std::sync::Arc;

use ccrt_config::{Node, Problem, Table, choose};
use ccrt_system::Host;

pub use round::{Failure, Round};

/// A source of messages that is asked periodically.
pub trait Collector: Send {
    /// Adds what it reads now to `round`. What was added before a failure counts.
    fn collect(&mut self, round: &mut Round) -> Result<(), Failure>;
}

type Constructor = fn(&mut Table<'_>, Arc<Host>) -> Result<Box<dyn Collector>, Problem>;

const REGISTRY: [(&str, Constructor); 6] = [
    ("cpustat", cpustat::configure),
    ("diskstat", diskstat::configure),
    ("iostat", iostat::configure),
    ("loadavg", loadavg::configure),
    ("memstat", memstat::configure),
    ("netstat", netstat::configure),
];

/// Makes the collector called `name`.
pub fn configure(name: &str, options: &Node, host: Arc<Host>) -> Result<Box<dyn Collector>, Problem> {
    let constructor = choose("collector", name, &REGISTRY).map_err(|message| options.key_problem(message))?;
    let mut table = options.table()?;
    let collector = constructor(&mut table, host)?;
    table.finish();
    Ok(collector)
}
