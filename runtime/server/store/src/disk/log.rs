//! The store's write-ahead log. One thread appends to it, one at a time syncs it, and checkpoints release it.
//!
//! A *checkpoint* saves the samples in memory as *snapshots*, one file for each host. It then *releases* the
//! records that the snapshots cover, which lets the log delete them.

use std::io::{self, ErrorKind};
use std::sync::Mutex;

use ccrt_system::files::error_with_path;
use ccrt_system::lock;
use ccrt_wal::WriteAheadLog;

use super::record::{LogRecordBuilder, replay_record};
use crate::error::StoreUnavailable;
use crate::memory::{HostTree, NameInterner};
use crate::options::StoreOptions;

/// The log's folder among the store's own files.
const LOG_FOLDER: &str = "log";

/// The size at which the log begins a new file.
const SEGMENT_BYTES: u64 = 32 << 20;

/// The log of all samples that were written since the last checkpoint.
///
/// Only one process can have the log open, so the log also locks the data directory.
pub(crate) struct SampleLog {
    state: Mutex<SampleLogState>,
}

/// The files of a [`SampleLog`], with their size and whether they can be trusted. The threads that append, sync and
/// make checkpoints share this state under one lock.
struct SampleLogState {
    /// The log's files. Each sample counts as one entry.
    wal: WriteAheadLog,
    /// The bytes of the records that no finished checkpoint covers.
    unreleased_bytes: u64,
    /// The reason why the log can't be trusted and refuses all writes. `None` means that it is sound.
    ///
    /// After a failed sync the kernel may have dropped pages, and a later sync wouldn't say so. Only
    /// a checkpoint makes the log trustworthy again.
    damage: Option<StoreUnavailable>,
}

impl SampleLogState {
    /// Marks the log as damaged if someone has deleted its files.
    fn check_for_deletion(&mut self) {
        if self.damage.is_none() && self.wal.is_deleted() {
            tracing::error!("the log was deleted; writes are refused until a checkpoint has replaced it");
            self.damage = Some(StoreUnavailable("the log was deleted".into()));
        }
    }

    /// Returns an error if the log is damaged.
    fn ensure_sound(&self) -> Result<(), StoreUnavailable> {
        match &self.damage {
            Some(damage) => Err(damage.clone()),
            None => Ok(()),
        }
    }
}

/// The position up to which a checkpoint releases the log when it finishes. It is the end of the log at the
/// checkpoint's start, so all samples before it are in memory.
pub(crate) struct CheckpointPosition {
    /// The number of the first entry after the position.
    end_entry: u64,
    /// The unreleased bytes before the position.
    bytes: u64,
    /// True if the log was damaged already, so that this checkpoint covers the damage.
    was_damaged: bool,
}

impl SampleLog {
    /// Opens the log in the data directory, or creates it. This fails if another store has it open.
    pub(crate) fn open(options: &StoreOptions) -> io::Result<Self> {
        let folder = options.own_path(LOG_FOLDER);
        let wal = WriteAheadLog::open(&folder, SEGMENT_BYTES).map_err(error_with_path(&options.directory))?;
        Ok(Self { state: Mutex::new(SampleLogState { wal, unreleased_bytes: 0, damage: None }) })
    }

    /// Stores the samples of all intact records in `tree`, and logs how many samples are lost.
    pub(crate) fn replay(&self, tree: &HostTree, options: &StoreOptions) -> io::Result<()> {
        let SampleLogState { wal, unreleased_bytes, .. } = &mut *lock(&self.state);
        let folder = options.own_path(LOG_FOLDER);
        let mut names = NameInterner::default();

        // Every sample counts as lost until its record has been read.
        let mut lost = wal.entries().end - wal.entries().start;
        while let Some(record) = wal.read().map_err(error_with_path(&folder))? {
            *unreleased_bytes += record.payload.len() as u64;
            let is_intact =
                replay_record(&record.payload, tree, options, &mut names).map_err(error_with_path(&folder))?;
            if is_intact {
                lost -= record.entries.end - record.entries.start;
            }
        }

        if lost > 0 {
            tracing::error!("{}: the log is torn or damaged; {lost} samples can't be read", folder.display());
        }
        Ok(())
    }

    /// Appends a record without syncing it, and then calls `store_in_memory`.
    ///
    /// Both happen under the log's lock. Otherwise a checkpoint could begin in between, and release a
    /// record whose samples its snapshots lack.
    pub(crate) fn append(
        &self,
        record: &LogRecordBuilder,
        store_in_memory: impl FnOnce(),
    ) -> Result<(), StoreUnavailable> {
        let mut state = lock(&self.state);
        state.ensure_sound()?;

        if let Err(error) = state.wal.append(record.sample_count(), &[record.payload()]) {
            let failure = StoreUnavailable(format!("can't write the log: {error}"));
            let is_out_of_space =
                matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge);
            if !is_out_of_space {
                state.damage = Some(failure.clone());
            }
            return Err(failure);
        }

        state.unreleased_bytes += record.payload().len() as u64;
        store_in_memory();
        Ok(())
    }

    /// Syncs all that was appended. The slow part runs without the lock, so that appends go on meanwhile.
    pub(super) fn sync(&self) -> Result<(), StoreUnavailable> {
        let begun = lock(&self.state).wal.begin_sync();
        let result = begun.and_then(|finish| finish());

        let mut state = lock(&self.state);
        if let Err(error) = result {
            tracing::error!("can't sync the log: {error}");
            state.damage = Some(StoreUnavailable(format!("can't sync the log: {error}")));
        }
        state.check_for_deletion();
        state.ensure_sound()
    }

    /// Returns true if the log is damaged, or holds more than `max_bytes`.
    pub(crate) fn needs_checkpoint(&self, max_bytes: u64) -> bool {
        let mut state = lock(&self.state);
        state.check_for_deletion();
        state.damage.is_some() || state.unreleased_bytes > max_bytes
    }

    /// Returns the current end of the log, for [`Self::finish_checkpoint`]. A deleted log is created anew.
    pub(crate) fn begin_checkpoint(&self) -> io::Result<CheckpointPosition> {
        let mut state = lock(&self.state);
        state.check_for_deletion();
        if state.wal.is_deleted() {
            state.wal.renew()?;
        }
        Ok(CheckpointPosition {
            end_entry: state.wal.entries().end,
            bytes: state.unreleased_bytes,
            was_damaged: state.damage.is_some(),
        })
    }

    /// Releases the records before `position`. Call this once the snapshots are synced.
    pub(crate) fn finish_checkpoint(&self, position: CheckpointPosition) {
        let mut state = lock(&self.state);
        state.wal.release(position.end_entry);
        state.unreleased_bytes -= position.bytes;
        if position.was_damaged {
            state.damage = None;
        }
    }
}
