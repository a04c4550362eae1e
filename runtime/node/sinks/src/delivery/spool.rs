//! The chunks on disk.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use ccrt_wal::WriteAheadLog;

use super::DeliveryCounts;
use super::chunk::Chunk;
use super::policy::SpoolOptions;

const LARGEST_SEGMENT_BYTES: usize = 16 << 20;

/// More than the headers of a file and a record.
const FRAMING_BYTES: usize = 64;

/// How often a spool that can't be opened or read is tried again.
const REOPEN: Duration = Duration::from_secs(1);

/// A sink's spool. Its folder is made when the first chunk needs it.
pub(super) struct Spool {
    sink: String,
    options: SpoolOptions,
    log: Option<WriteAheadLog>,
    next_attempt: Instant,
    /// The oldest chunks, once they have been read, each with the number of its first entry.
    ahead: VecDeque<(Chunk, u64)>,
    /// Changes to the accounts that [`Self::settle`] hasn't passed on.
    recovered: u64,
    lost: u64,
    /// The messages that the accounts have as spooled.
    held: u64,
    /// Whether a sync has failed, after which later ones prove nothing.
    is_doubtful: bool,
    /// Why it can't be used, as far as the operator has been told.
    trouble: Option<String>,
}

impl Spool {
    pub(super) fn new(sink: String, options: SpoolOptions) -> Self {
        let next_attempt = Instant::now();
        let ahead = VecDeque::new();
        Self {
            sink,
            options,
            log: None,
            next_attempt,
            ahead,
            recovered: 0,
            lost: 0,
            held: 0,
            is_doubtful: false,
            trouble: None,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.held == 0
    }

    /// Whether there may be chunks that can't be read now.
    pub(super) fn is_out_of_reach(&self) -> bool {
        self.log.is_none() && self.options.folder.exists()
    }

    /// Appends a chunk, leaving `reserve` bytes of the cap free if that is at most half of it.
    pub(super) fn append(&mut self, chunk: &Chunk, reserve: usize) -> bool {
        let limit = self.options.max_bytes - reserve.min(self.options.max_bytes / 2);
        let Some(log) = self.log() else { return false };
        let appended = chunk.encode().and_then(|[head, body]| {
            if log.bytes() + (FRAMING_BYTES + head.len() + body.len()) as u64 > limit as u64 {
                return Err(io::Error::other("it has reached its \"max_size\""));
            }
            log.append(chunk.messages as u32, &[&head, &body])
        });
        self.held += if appended.is_ok() { chunk.messages } else { 0 };
        self.succeeds(appended).is_some()
    }

    /// Whether all that it holds would now survive a power cut.
    pub(super) fn sync(&mut self) -> bool {
        let synced = self.log.as_mut().map_or(Ok(()), WriteAheadLog::sync);
        self.is_doubtful |= self.succeeds(synced).is_none();
        self.is_empty() || self.log.is_some() && !self.is_doubtful
    }

    /// The chunk that has `index` older ones before it.
    pub(super) fn get(&mut self, index: usize) -> Option<&Chunk> {
        if self.is_out_of_reach() {
            self.log();
        }
        while self.ahead.len() <= index && self.read_one() {}
        self.ahead.get(index).map(|(chunk, _)| chunk)
    }

    /// Removes the oldest chunk if it has this id.
    pub(super) fn remove(&mut self, id: u128) -> bool {
        if self.get(0).is_none_or(|chunk| chunk.id != id) {
            return false;
        }
        if let Some((chunk, first)) = self.ahead.pop_front() {
            self.release(first + chunk.messages, chunk.messages);
        }
        true
    }

    /// Brings the accounts up to date.
    pub(super) fn settle(&mut self, accounts: &mut DeliveryCounts) {
        accounts.recovered += std::mem::take(&mut self.recovered);
        accounts.lost += std::mem::take(&mut self.lost);
        accounts.spooled = self.held;
        accounts.spool_bytes = self.log.as_ref().map_or(0, WriteAheadLog::bytes);
    }

    /// Says that so many of the messages that it will find are in the accounts already.
    pub(super) fn expect(&mut self, messages: u64) {
        self.held += messages;
    }

    /// Lets the next attempt to open it be made at once.
    pub(super) fn hurry(&mut self) {
        self.next_attempt = Instant::now();
    }

    fn log(&mut self) -> Option<&mut WriteAheadLog> {
        if self.log.take_if(|log| log.is_deleted()).is_some() {
            tracing::error!("sink {}: its spool was deleted, with {} messages", self.sink, self.held);
            self.ahead.clear();
            self.hurry();
        }
        if self.log.is_none() && Instant::now() >= self.next_attempt {
            self.next_attempt = Instant::now() + REOPEN;
            let segment_bytes = LARGEST_SEGMENT_BYTES.min(self.options.max_bytes / 16);
            let log = self.succeeds(WriteAheadLog::open(&self.options.folder, segment_bytes as u64))?;
            let found = log.entries().end - log.entries().start;
            if found > self.held {
                tracing::info!("sink {}: its spool holds {found} messages from an earlier run", self.sink);
            }
            self.recovered += found.saturating_sub(self.held);
            self.lost += self.held.saturating_sub(found);
            self.held = found;
            self.log = Some(log);
        }
        self.log.as_mut()
    }

    fn read_one(&mut self) -> bool {
        let Some(log) = &mut self.log else { return false };
        let end = log.entries().end;
        let decode = |record| {
            let chunk = Chunk::decode(&record).ok_or_else(|| io::Error::other("a later release has written it"))?;
            Ok((chunk, record.entries.start))
        };
        let read = log.read().and_then(|record| record.map(decode).transpose());
        match self.succeeds(read) {
            Some(Some(chunk)) => {
                self.ahead.push_back(chunk);
                return true;
            }
            Some(None) if self.ahead.is_empty() && !self.is_empty() => self.release(end, 0),
            Some(None) => {}
            // The files stay as they are, and reading starts over when they are next opened.
            None => {
                self.log = None;
                self.ahead.clear();
            }
        }
        false
    }

    /// Releases the entries before `end`, of which all but `intact` were lost to damage.
    fn release(&mut self, end: u64, intact: u64) {
        let Some(log) = &mut self.log else { return };
        let released = end - log.entries().start;
        log.release(end);
        if released > intact {
            tracing::error!("sink {}: its spool is damaged; {} messages are lost", self.sink, released - intact);
        }
        self.lost += released - intact;
        self.held -= released;
        if self.is_empty() {
            self.is_doubtful = false;
            self.trouble = None;
        }
    }

    /// Logs each new kind of trouble once.
    fn succeeds<T>(&mut self, result: io::Result<T>) -> Option<T> {
        let trouble = result.as_ref().err().map(ToString::to_string);
        if let Some(trouble) = trouble.filter(|trouble| self.trouble.as_ref() != Some(trouble)) {
            tracing::warn!("sink {}: can't use its spool {}: {trouble}", self.sink, self.options.folder.display());
            self.trouble = Some(trouble);
        }
        result.ok()
    }
}
