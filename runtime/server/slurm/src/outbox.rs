//! Keeps job events on disk, in order, until they have been sent. An *event* is the start or the stop of a job.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use ccrt_system::files::error_with_path;
use ccrt_system::lock;
use ccrt_wal::WriteAheadLog;
use tokio::sync::Notify;

use crate::event::JobEvent;

const SEGMENT_BYTES: u64 = 4 << 20;

/// The size at which an outbox takes no more events.
const MAX_BYTES: u64 = 1 << 30;

/// A queue on disk in which jobs' starts and stops wait to be sent, so that an outage or a restart loses none.
///
/// Any thread may add events, but only one thread may take them.
pub(crate) struct Outbox {
    folder: PathBuf,
    /// The events. Each is one record, and counts as one of the log's numbered entries.
    log: Mutex<WriteAheadLog>,
    /// The notifier that wakes the taking thread when an event is added.
    pub(crate) event_added: Notify,
}

/// The position of an event in an outbox. Passing it to [`Outbox::release`] removes the event.
pub(crate) struct OutboxTicket {
    /// The number of the first log entry after the event.
    next_entry: u64,
}

impl Outbox {
    pub(crate) fn open(folder: &Path) -> io::Result<Self> {
        let log = WriteAheadLog::open(folder, SEGMENT_BYTES).map_err(error_with_path(folder))?;
        Ok(Self { folder: folder.into(), log: Mutex::new(log), event_added: Notify::new() })
    }

    /// Appends an event. When this returns, the event survives a crash of the process.
    pub(crate) fn add(&self, event: &JobEvent) -> Result<(), String> {
        let record = event.encode().map_err(|error| self.describe(error.into()))?;
        if self.is_full() {
            return Err(self.describe(io::Error::other("1 GiB of events is waiting")));
        }

        let entry_count = 1;
        lock(&self.log).append(entry_count, &[&record]).map_err(|error| self.describe(error))?;
        self.event_added.notify_one();
        Ok(())
    }

    /// Flushes the outbox to disk. When this returns, the events added so far survive a power cut.
    pub(crate) fn sync(&self) -> Result<(), String> {
        let finish_sync = lock(&self.log).begin_sync().map_err(|error| self.describe(error))?;
        // The slow part runs without the lock.
        finish_sync().map_err(|error| self.describe(error))
    }

    /// Returns the oldest event, or `None` if the outbox is empty. Release the event before calling this again.
    ///
    /// Damaged events are logged, released and skipped.
    pub(crate) fn next(&self) -> Result<Option<(JobEvent, OutboxTicket)>, String> {
        let mut log = lock(&self.log);
        loop {
            let waiting = log.entries();
            let Some(record) = log.read().map_err(|error| self.describe(error))? else {
                self.release_damaged(&mut log, waiting.start, waiting.end);
                return Ok(None);
            };

            let first_entry = record.entries.start;
            let next_entry = record.entries.end;
            match JobEvent::decode(&record.payload) {
                Some(event) => {
                    self.release_damaged(&mut log, waiting.start, first_entry);
                    return Ok(Some((event, OutboxTicket { next_entry })));
                }
                None => self.release_damaged(&mut log, waiting.start, next_entry),
            }
        }
    }

    /// Logs and releases the unreadable entries from `start` up to `end`, if there are any.
    fn release_damaged(&self, log: &mut WriteAheadLog, start: u64, end: u64) {
        if end > start {
            let lost = end - start;
            let folder = self.folder.display();
            tracing::error!("{folder}: {lost} events are lost to damage; backdate the last-run file to repeat them");
            log.release(end);
        }
    }

    /// Removes an event that has been dealt with.
    pub(crate) fn release(&self, ticket: OutboxTicket) {
        lock(&self.log).release(ticket.next_entry);
    }

    pub(crate) fn is_full(&self) -> bool {
        lock(&self.log).bytes() >= MAX_BYTES
    }

    /// Returns the number of events that haven't been released.
    pub(crate) fn len(&self) -> u64 {
        let entries = lock(&self.log).entries();
        entries.end - entries.start
    }

    /// Returns the text of an error, with the outbox's folder in front.
    fn describe(&self, error: io::Error) -> String {
        error_with_path(&self.folder)(error).to_string()
    }
}
