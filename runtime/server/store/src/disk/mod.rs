//! What makes the samples in memory last: the log, and one snapshot for each host.

mod journal;
mod record;
pub(crate) mod snapshot;
mod wire;
mod workers;

pub(crate) use ccrt_system::files::{about, entries, make_folder, remove_file, replace_file, sync_folder};
pub(crate) use journal::{Journal, Waiter};
pub(crate) use record::{Numbered, Record, replay};
pub(crate) use wire::{Input, Output};
pub(crate) use workers::in_parallel;

use std::io;

/// The error for a file that starts as ours do, but has a later version.
pub(crate) fn later_format(version: u32) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, format!("it has format {version}, from a later release"))
}
