//! The files that make the samples in memory durable: a write-ahead log, and one snapshot for each host.
//!
//! Every sample is appended to the log before it enters memory. A *checkpoint* rewrites the snapshots
//! of the hosts that have changed, and then releases the part of the log that they cover. A start
//! loads the snapshots, and replays the log on top of them. `docs/store.md` gives the formats.

mod level_path;
mod log;
mod record;
pub(crate) mod snapshot;
mod syncing;

pub(crate) use log::SampleLog;
pub(crate) use record::{LogRecordBuilder, LoggedMetric, NumberedName, replay_record};
pub(crate) use syncing::{SyncCallback, SyncRequester};
