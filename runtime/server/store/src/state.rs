//! The state that all threads of a store share.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;

use ccrt_system::FailureLog;

use crate::archive::ParquetArchive;
use crate::memory::HostTree;
use crate::options::StoreOptions;

/// The data of an open store, which ingest, maintenance and queries all use.
pub(crate) struct StoreState {
    pub(crate) options: StoreOptions,
    /// The samples in memory.
    pub(crate) tree: HostTree,
    /// The samples that were evicted from memory. `None` means that such samples are deleted.
    pub(crate) archive: Option<ParquetArchive>,
    pub(crate) counters: StoreCounters,
    /// The record of whether writes are failing, and why, for the log and the status.
    pub(crate) write_failures: Mutex<FailureLog>,
    /// The record of whether the scheduled checkpoints and clean-ups are failing, and why.
    pub(crate) maintenance_failures: Mutex<FailureLog>,
}

impl StoreState {
    /// Makes the state of a store that has just loaded `tree`.
    pub(crate) fn new(options: StoreOptions, tree: HostTree, archive: Option<ParquetArchive>) -> Self {
        Self {
            options,
            tree,
            archive,
            counters: StoreCounters::default(),
            write_failures: Mutex::default(),
            maintenance_failures: Mutex::default(),
        }
    }
}

/// The counts since the start that a [`StoreStatus`](crate::StoreStatus) shows.
#[derive(Default)]
pub(crate) struct StoreCounters {
    pub(crate) stored_samples: AtomicU64,
    pub(crate) refused_lines: AtomicU64,
    /// The number of messages whose metric isn't configured.
    pub(crate) unconfigured_messages: AtomicU64,
    /// The number of messages that the rules have dropped.
    pub(crate) dropped_messages: AtomicU64,
    pub(crate) archived_samples: AtomicU64,
    pub(crate) checkpoints: AtomicU64,
}
