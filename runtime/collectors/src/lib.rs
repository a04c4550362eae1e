//! The native collectors: one file for each, and one registry.
//!
//! [`configure`] makes a [`Collector`] from its options, without touching the node. Each call of
//! it then fills a [`Round`]. Devices are discovered anew in every round.

mod counter;
mod cpustat;
mod customcmd;
mod devices;
mod diskstat;
mod iostat;
mod loadavg;
mod memstat;
mod metrics;
mod netstat;
mod round;

use std::sync::Arc;

use ccrt_config::{Problem, Table, choose};
use ccrt_system::Host;

pub use round::{Failure, Round};

/// A source of messages that is asked periodically.
pub trait Collector: Send {
    /// Adds what it reads now to `round`. What was added before a failure counts.
    fn collect(&mut self, round: &mut Round) -> Result<(), Failure>;

    /// Finds out whether this node can serve the collector, with no effect on it.
    fn probe(&mut self) -> Result<(), Failure> {
        self.collect(&mut Round::now())
    }
}

type Constructor = fn(&mut Table<'_>, Arc<Host>) -> Result<Box<dyn Collector>, Problem>;

const REGISTRY: [(&str, Constructor); 7] = [
    ("cpustat", cpustat::configure),
    ("customcmd", customcmd::configure),
    ("diskstat", diskstat::configure),
    ("iostat", iostat::configure),
    ("loadavg", loadavg::configure),
    ("memstat", memstat::configure),
    ("netstat", netstat::configure),
];

/// Makes the collector called `name`, from the options that its caller hasn't taken.
pub fn configure(name: &str, mut options: Table<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, Problem> {
    let constructor = choose("collector", name, &REGISTRY).map_err(|message| options.node().key_problem(message))?;
    let collector = constructor(&mut options, host)?;
    options.finish();
    Ok(collector)
}
