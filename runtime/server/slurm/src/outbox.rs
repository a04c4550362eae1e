//! Events that wait on disk, in order.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};

use ccrt_system::files::about;
use ccrt_system::lock;
use ccrt_wal::WriteAheadLog;
use tokio::sync::Notify;

use crate::event::Event;

const SEGMENT_BYTES: u64 = 4 << 20;
const MAX_BYTES: u64 = 1 << 30;

/// Any thread adds to it, and one takes from it.
pub(crate) struct Outbox {
    folder: PathBuf,
    log: Mutex<WriteAheadLog>,
    pub(crate) arrival: Notify,
}

/// Gives an event up, once it is dealt with.
pub(crate) struct Ticket(u64);

impl Outbox {
    pub(crate) fn open(folder: &Path) -> io::Result<Self> {
        let log = Mutex::new(WriteAheadLog::open(folder, SEGMENT_BYTES).map_err(about(folder))?);
        Ok(Self { folder: folder.into(), log, arrival: Notify::new() })
    }

    fn log(&self) -> MutexGuard<'_, WriteAheadLog> {
        lock(&self.log)
    }

    fn explain(&self, error: io::Error) -> String {
        about(&self.folder)(error).to_string()
    }

    /// From now on the event outlasts this process.
    pub(crate) fn add(&self, event: &Event) -> Result<(), String> {
        let record = event.to_record().map_err(|error| self.explain(error.into()))?;
        if self.is_full() {
            return Err(self.explain(io::Error::other("1 GiB of events is waiting")));
        }
        self.log().append(1, &[&record]).map_err(|error| self.explain(error))?;
        self.arrival.notify_one();
        Ok(())
    }

    /// From now on the events outlast a power cut.
    pub(crate) fn sync(&self) -> Result<(), String> {
        let finish = self.log().begin_sync();
        finish.and_then(|finish| finish()).map_err(|error| self.explain(error))
    }

    /// The event after the last one that was released. Release it before asking again.
    pub(crate) fn next(&self) -> Result<Option<(Event, Ticket)>, String> {
        let mut log = self.log();
        loop {
            let waiting = log.entries();
            let record = log.read().map_err(|error| self.explain(error))?;
            let found =
                record.as_ref().and_then(|record| Some((Event::from_record(&record.payload)?, &record.entries)));
            let unreadable_until = record.as_ref().map_or(waiting.end, |record| record.entries.end);
            let intact_from = found.as_ref().map_or(unreadable_until, |found| found.1.start);
            if intact_from > waiting.start {
                let lost = intact_from - waiting.start;
                let folder = self.folder.display();
                tracing::error!(
                    "{folder}: {lost} events are lost to damage; backdate the last-run file to repeat them"
                );
                log.release(intact_from);
            }
            if found.is_some() || record.is_none() {
                return Ok(found.map(|(event, entries)| (event, Ticket(entries.end))));
            }
        }
    }

    pub(crate) fn release(&self, ticket: Ticket) {
        self.log().release(ticket.0);
    }

    pub(crate) fn is_full(&self) -> bool {
        self.log().bytes() >= MAX_BYTES
    }

    pub(crate) fn len(&self) -> u64 {
        let entries = self.log().entries();
        entries.end - entries.start
    }
}
