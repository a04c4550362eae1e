//! Keeps a sink's chunks on disk, in a write-ahead log with one record for each chunk.
//!
//! A chunk is a run of whole lines, and this store on disk is the sink's *spool*. The log numbers its *entries*
//! consecutively. Here each entry is one message.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use ccrt_system::FailureLog;
use ccrt_wal::WriteAheadLog;

use super::chunk::{EncodedChunk, LineChunk};
use super::counts::SpoolReport;
use crate::spool_config::SpoolOptions;

/// The size limit of one of the log's files, unless the spool is small.
const MAX_SEGMENT_BYTES: usize = 16 << 20;

/// An upper bound for the headers of one file and one record.
const FRAMING_BYTES: usize = 64;

/// The least time between two attempts to open a spool.
const REOPEN_INTERVAL: Duration = Duration::from_secs(1);

/// A chunk that has been read from the log for sending, with its place in the log, so that its entries can be released
/// after delivery.
struct SpooledChunk {
    chunk: LineChunk,
    /// The log's number for the chunk's first message.
    first_entry: u64,
}

/// The store on disk for the chunks that a sink hasn't delivered yet. Its folder is made when the first chunk needs it.
pub(super) struct DiskSpool {
    sink_name: String,
    options: SpoolOptions,
    /// The open log. `None` means that it hasn't been needed yet, or couldn't be opened or read.
    log: Option<WriteAheadLog>,
    /// The earliest time of the next attempt to open the log.
    next_open_time: Instant,
    /// The oldest chunks, as far as they have been read.
    read_ahead: VecDeque<SpooledChunk>,
    /// The number of messages that count as spooled.
    message_count: u64,
    /// The number of an earlier run's messages that were found since the last report.
    newly_recovered: u64,
    /// The number of messages that were lost since the last report.
    newly_lost: u64,
    /// True if a sync has failed since the spool was last empty. Later syncs then prove nothing.
    has_failed_sync: bool,
    /// The latest failure that was logged since the spool was last empty.
    failure_log: FailureLog,
}

impl DiskSpool {
    pub(super) fn new(sink_name: String, options: SpoolOptions) -> Self {
        Self {
            sink_name,
            options,
            log: None,
            next_open_time: Instant::now(),
            read_ahead: VecDeque::new(),
            message_count: 0,
            newly_recovered: 0,
            newly_lost: 0,
            has_failed_sync: false,
            failure_log: FailureLog::default(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.message_count == 0
    }

    /// Returns true if the folder exists while the log isn't open, so that there may be chunks that haven't been read.
    pub(super) fn has_unopened_folder(&self) -> bool {
        self.log.is_none() && self.options.folder.exists()
    }

    /// Appends a chunk, and returns false if the spool is full or fails.
    ///
    /// `reserved_bytes` of the spool's size limit stay free, but at most half of the limit.
    pub(super) fn append(&mut self, chunk: &LineChunk, reserved_bytes: usize) -> bool {
        let max_bytes = self.options.max_bytes - reserved_bytes.min(self.options.max_bytes / 2);
        self.open_log_if_due();
        let Some(log) = &mut self.log else { return false };

        if let Err(error) = append_record(log, chunk, max_bytes) {
            self.log_failure(&error);
            return false;
        }
        self.message_count += chunk.message_count;
        true
    }

    /// Syncs the files, and returns true if all of the spool's messages would survive a power cut.
    pub(super) fn sync(&mut self) -> bool {
        if let Some(log) = &mut self.log
            && let Err(error) = log.sync()
        {
            self.log_failure(&error);
            self.has_failed_sync = true;
        }
        self.is_empty() || (self.log.is_some() && !self.has_failed_sync)
    }

    /// Returns the chunk that has `index` older ones before it, or `None` if no such chunk can be read.
    pub(super) fn chunk_at(&mut self, index: usize) -> Option<&LineChunk> {
        if self.has_unopened_folder() {
            self.open_log_if_due();
        }
        while self.read_ahead.len() <= index {
            if !self.read_next_chunk() {
                break;
            }
        }
        self.read_ahead.get(index).map(|spooled| &spooled.chunk)
    }

    /// Removes the oldest chunk and returns true, if that chunk has the id `chunk_id`.
    pub(super) fn remove_oldest(&mut self, chunk_id: u128) -> bool {
        if self.chunk_at(0).is_none_or(|oldest| oldest.id != chunk_id) {
            return false;
        }
        if let Some(SpooledChunk { chunk, first_entry }) = self.read_ahead.pop_front() {
            self.release_entries(first_entry + chunk.message_count, chunk.message_count);
        }
        true
    }

    /// Returns the spool's size, and the changes to the sink's counters since the last call.
    pub(super) fn take_report(&mut self) -> SpoolReport {
        SpoolReport {
            newly_recovered: std::mem::take(&mut self.newly_recovered),
            newly_lost: std::mem::take(&mut self.newly_lost),
            messages: self.message_count,
            bytes: self.log.as_ref().map_or(0, WriteAheadLog::bytes),
        }
    }

    /// Notes that the sink's predecessor has counted `count` messages in the folder, so they won't count as recovered.
    pub(super) fn add_inherited_messages(&mut self, count: u64) {
        self.message_count += count;
    }

    /// Lets the next attempt to open the log be made without waiting for [`REOPEN_INTERVAL`].
    pub(super) fn allow_reopening_now(&mut self) {
        self.next_open_time = Instant::now();
    }

    /// Opens the log if it is closed and an attempt is due. A log whose files were deleted is opened anew.
    fn open_log_if_due(&mut self) {
        if self.log.take_if(|log| log.is_deleted()).is_some() {
            tracing::error!("sink {}: its spool was deleted, with {} messages", self.sink_name, self.message_count);
            self.read_ahead.clear();
            self.allow_reopening_now();
        }
        if self.log.is_some() || Instant::now() < self.next_open_time {
            return;
        }

        self.next_open_time = Instant::now() + REOPEN_INTERVAL;
        // Space is freed a whole file at a time, so one file may take only a sixteenth of the spool.
        let segment_bytes = MAX_SEGMENT_BYTES.min(self.options.max_bytes / 16);
        match WriteAheadLog::open(&self.options.folder, segment_bytes as u64) {
            Ok(log) => self.adopt_log(log),
            Err(error) => self.log_failure(&error),
        }
    }

    /// Starts to use a log that was just opened. Unexpected messages count as recovered, and missing ones as lost.
    fn adopt_log(&mut self, log: WriteAheadLog) {
        let found = log.entries().end - log.entries().start;
        if found > self.message_count {
            tracing::info!("sink {}: its spool holds {found} messages from an earlier run", self.sink_name);
        }
        self.newly_recovered += found.saturating_sub(self.message_count);
        self.newly_lost += self.message_count.saturating_sub(found);
        self.message_count = found;
        self.log = Some(log);
    }

    /// Reads one more chunk into `read_ahead`. Returns false at the end of the log, or if the log can't be read.
    fn read_next_chunk(&mut self) -> bool {
        let Some(log) = &mut self.log else { return false };
        let end_entry = log.entries().end;
        match read_record(log) {
            Ok(Some(spooled)) => {
                self.read_ahead.push_back(spooled);
                true
            }
            Ok(None) => {
                // Messages that still count as spooled, although no record is left, were in damaged records.
                if self.read_ahead.is_empty() && !self.is_empty() {
                    let intact_count = 0;
                    self.release_entries(end_entry, intact_count);
                }
                false
            }
            Err(error) => {
                // The files stay as they are, and reading starts over when they are next opened.
                self.log_failure(&error);
                self.log = None;
                self.read_ahead.clear();
                false
            }
        }
    }

    /// Releases the entries before `end_entry`. All but `intact_count` of them count as lost to damage.
    fn release_entries(&mut self, end_entry: u64, intact_count: u64) {
        let Some(log) = &mut self.log else { return };
        let released_count = end_entry - log.entries().start;
        log.release(end_entry);

        let damaged_count = released_count - intact_count;
        if released_count > intact_count {
            tracing::error!("sink {}: its spool is damaged; {damaged_count} messages are lost", self.sink_name);
        }
        self.newly_lost += damaged_count;
        self.message_count -= released_count;

        if self.is_empty() {
            self.has_failed_sync = false;
            self.failure_log.record(None);
        }
    }

    /// Logs `error`, unless the latest logged failure has the same text.
    fn log_failure(&mut self, error: &io::Error) {
        if self.failure_log.record(Some(error.to_string())).is_some() {
            tracing::warn!("sink {}: can't use its spool {}: {error}", self.sink_name, self.options.folder.display());
        }
    }
}

/// Appends `chunk` as one record, unless the log's files would then exceed `max_bytes`.
fn append_record(log: &mut WriteAheadLog, chunk: &LineChunk, max_bytes: usize) -> io::Result<()> {
    let EncodedChunk { header, compressed_lines } = chunk.encode()?;
    let record_bytes = FRAMING_BYTES + header.len() + compressed_lines.len();
    if log.bytes() + record_bytes as u64 > max_bytes as u64 {
        return Err(io::Error::other("it has reached its \"max_size\""));
    }
    log.append(chunk.message_count as u32, &[&header, &compressed_lines])?;
    Ok(())
}

/// Reads the log's next intact record. Returns `None` at the end of the log.
fn read_record(log: &mut WriteAheadLog) -> io::Result<Option<SpooledChunk>> {
    let Some(record) = log.read()? else { return Ok(None) };
    let Some(chunk) = LineChunk::decode(&record) else {
        return Err(io::Error::other("a later release has written it"));
    };
    Ok(Some(SpooledChunk { chunk, first_entry: record.entries.start }))
}
