//! The write-ahead log: appended to by one thread, synced by another, and released after checkpoints.

use std::io::{self, ErrorKind};
use std::sync::Mutex;
use std::sync::mpsc::Receiver;

use ccrt_system::lock;
use ccrt_wal::WriteAheadLog;

use super::{Record, about, record};
use crate::memory::{Names, Tree};
use crate::{StoreOptions, StoreUnavailable};

const SEGMENT_BYTES: u64 = 32 << 20;

/// Is told whether all that was appended before it is synced.
pub(crate) type Waiter = Box<dyn FnOnce(Result<(), StoreUnavailable>) + Send>;

struct State {
    log: WriteAheadLog,
    /// Appended since the last checkpoint began.
    bytes: u64,
    /// After a failed sync the kernel may have dropped pages, and a later sync wouldn't say so.
    /// Only a checkpoint makes the log trustworthy again.
    damage: Option<StoreUnavailable>,
}

impl State {
    fn notice_deletion(&mut self) {
        if self.damage.is_none() && self.log.is_deleted() {
            tracing::error!("the log was deleted; writes are refused until a checkpoint has replaced it");
            self.damage = Some(StoreUnavailable("the log was deleted".into()));
        }
    }
}

/// Whoever has it has the data directory.
pub(crate) struct Journal(Mutex<State>);

/// A place in the log. All before it is in memory.
pub(crate) struct Mark {
    end: u64,
    bytes: u64,
    is_after_damage: bool,
}

impl Journal {
    pub(crate) fn open(options: &StoreOptions) -> io::Result<Self> {
        let log = WriteAheadLog::open(&options.own_path("log"), SEGMENT_BYTES).map_err(about(&options.directory))?;
        Ok(Self(Mutex::new(State { log, bytes: 0, damage: None })))
    }

    /// Stores all that is intact, and reports the rest.
    pub(crate) fn replay(&self, tree: &Tree, options: &StoreOptions) -> io::Result<()> {
        let State { log, bytes, .. } = &mut *lock(&self.0);
        let folder = options.own_path("log");
        let mut lost = log.entries().end - log.entries().start;
        let mut names = Names::default();
        while let Some(record) = log.read().map_err(about(&folder))? {
            *bytes += record.payload.len() as u64;
            if record::replay(&record.payload, tree, options, &mut names).map_err(about(&folder))? {
                lost -= record.entries.end - record.entries.start;
            }
        }
        if lost > 0 {
            tracing::error!("{}: the log is torn or damaged; {lost} samples can't be read", folder.display());
        }
        Ok(())
    }

    /// Appends a record, and then lets `store` put its samples in memory, with no mark in between.
    pub(crate) fn append(&self, record: &Record, store: impl FnOnce()) -> Result<(), StoreUnavailable> {
        let mut state = lock(&self.0);
        state.damage.clone().map_or(Ok(()), Err)?;
        if let Err(error) = state.log.append(record.samples, &[&record.payload]) {
            let is_full = [ErrorKind::StorageFull, ErrorKind::QuotaExceeded, ErrorKind::FileTooLarge];
            let failure = StoreUnavailable(format!("can't write the log: {error}"));
            state.damage = (!is_full.contains(&error.kind())).then(|| failure.clone());
            return Err(failure);
        }
        state.bytes += record.payload.len() as u64;
        store();
        Ok(())
    }

    /// Answers each waiter, with one sync for all who came during the one before.
    pub(crate) fn serve(&self, waiters: &Receiver<Waiter>) {
        while let Ok(first) = waiters.recv() {
            let group: Vec<_> = [first].into_iter().chain(waiters.try_iter()).collect();
            let result = self.sync();
            for waiter in group {
                waiter(result.clone());
            }
        }
    }

    fn sync(&self) -> Result<(), StoreUnavailable> {
        let begun = lock(&self.0).log.begin_sync();
        let result = begun.and_then(|finish| finish());
        let mut state = lock(&self.0);
        if let Err(error) = result {
            tracing::error!("can't sync the log: {error}");
            state.damage = Some(StoreUnavailable(format!("can't sync the log: {error}")));
        }
        state.notice_deletion();
        state.damage.clone().map_or(Ok(()), Err)
    }

    /// Whether it is damaged, or holds more than `bytes`.
    pub(crate) fn needs_checkpoint(&self, bytes: u64) -> bool {
        let mut state = lock(&self.0);
        state.notice_deletion();
        state.damage.is_some() || state.bytes > bytes
    }

    pub(crate) fn mark(&self) -> io::Result<Mark> {
        let mut state = lock(&self.0);
        state.notice_deletion();
        if state.log.is_deleted() {
            state.log.renew()?;
        }
        Ok(Mark { end: state.log.entries().end, bytes: state.bytes, is_after_damage: state.damage.is_some() })
    }

    /// Gives up what snapshots now hold.
    pub(crate) fn release(&self, mark: Mark) {
        let mut state = lock(&self.0);
        state.log.release(mark.end);
        state.bytes -= mark.bytes;
        state.damage.take_if(|_| mark.is_after_damage);
    }
}
