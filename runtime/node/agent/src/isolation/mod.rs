//! Runs modules on threads of their own, so that a slow one delays only the messages that must pass it.
//!
//! The router's thread never calls a module and never waits for one. It sends the module's thread a copy of a batch,
//! goes on with other work, and takes the result when it is ready. The built-in guests can't block, so they run on the
//! router's thread and need no copy.
//!
//! ```text
//! modules' threads:      receiver's          router's     aggregators     sink's
//!                          ^    |             ^    |        ^    |        ^    |
//!                          |    v             |    v        |    v        |    v
//! router's thread:  parse -+    +- host name -+    +--------+-------------+    +- write and queue
//! ```
//!
//! Start reading at [`stage`]. Each thread has its own series table, and [`transfer`] carries batches between tables.

mod aggregator_thread;
mod chain_runner;
mod chain_thread;
mod join_limit;
mod stage;
mod thread_group;
mod transfer;

use std::sync::Arc;

use ccrt_config::ConfigError;
use ccrt_message::SeriesTable;

pub(crate) use self::aggregator_thread::AggregatorThread;
pub(crate) use self::stage::ChainStage;
pub(crate) use self::thread_group::StageOutput;
use crate::event::RouterSender;

/// What every thread that runs modules needs of the agent.
#[derive(Clone)]
pub(crate) struct ModuleThreadOptions {
    /// The configuration key `threads`, which is the number of instances of a module that has `parallel`.
    pub(crate) threads: usize,
    /// The configured limit on the number of series in each table. `None` means the table's default.
    pub(crate) max_series: Option<usize>,
    /// The channel on which a thread tells the router that a result is ready.
    pub(crate) router: RouterSender,
    /// Makes the router take its results on the calling thread, or returns false if the router isn't free for that.
    pub(crate) take_results_directly: Arc<dyn Fn() -> bool + Send + Sync>,
}

impl ModuleThreadOptions {
    fn new_table(&self) -> SeriesTable {
        self.max_series.map_or_else(SeriesTable::default, SeriesTable::new)
    }
}

fn spawn_module_thread(run: impl FnOnce() + Send + 'static) -> Result<(), ConfigError> {
    match std::thread::Builder::new().name("module".into()).spawn(run) {
        Ok(_) => Ok(()),
        Err(error) => Err(ConfigError::new(format!("can't start a thread: {error}"))),
    }
}
