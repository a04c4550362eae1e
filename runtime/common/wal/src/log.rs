//! Presents the segments of one folder as one sequence of records.
//!
//! A *segment* is one file of the log. A *record* is one appended payload, which stands for a number of *entries*,
//! such as messages. To *release* entries is to mark them as no longer needed, and the *cursor* file records how
//! far that has gone.

use std::collections::VecDeque;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

use crate::cursor::CursorFile;
use crate::padding::SegmentPadding;
use crate::record::{self, LogRecord};
use crate::segment::{self, FIRST_RECORD_OFFSET, LogSegment};

/// The log's in-memory record of one segment, by which it finds an entry's file and sums up its size without opening
/// files.
#[derive(Clone, Copy)]
struct LogSegmentSummary {
    /// The number of the segment's first entry, which is also the name of its file.
    first_entry: u64,
    /// The size of the file, in bytes.
    bytes: u64,
}

/// The place where [`WriteAheadLog::read`] continues.
struct LogReadPosition {
    segment: LogSegment,
    /// The number of the first entry of `segment`.
    first_entry: u64,
    /// The offset in the file at which the next record should start.
    offset: u64,
}

/// An append-only log on disk, which keeps data through a crash or an outage until its owner has processed it. Records
/// are read in order and then released. One process at a time can open the log.
pub struct WriteAheadLog {
    folder: PathBuf,
    /// The size from which a segment is full, so that the next record starts a new one.
    segment_bytes: u64,
    cursor: CursorFile,
    /// All segments, from the oldest to the newest.
    segments: VecDeque<LogSegmentSummary>,
    /// The newest segment, if it is open for appending. `None` means that the next record starts a new segment. A
    /// segment from an earlier run is never appended to, because it may end in a torn record.
    active_segment: Option<LogSegment>,
    /// The zeros behind the active segment's records.
    padding: SegmentPadding,
    /// The open segment that holds the next record to read. `None` means that the next read has to find it.
    read_position: Option<LogReadPosition>,
    /// The folders in which a file or folder was created since they were last synced.
    unsynced_folders: Vec<PathBuf>,

    // These entry numbers keep the order `first_unreleased <= first_unread <= next_entry`.
    /// The number of the oldest entry that is still needed.
    first_unreleased: u64,
    /// The number of the entry at which the next read starts.
    first_unread: u64,
    /// The number that the next appended entry gets.
    next_entry: u64,
}

impl WriteAheadLog {
    /// Opens the log in `folder`, or creates it. The log frees its space in files of about `segment_bytes`.
    pub fn open(folder: &Path, segment_bytes: u64) -> io::Result<Self> {
        let folder = std::path::absolute(folder)?;
        // A new folder survives a power cut only once its parent is synced.
        let missing_folders = folder.ancestors().take_while(|ancestor| !ancestor.exists());
        let unsynced_folders = missing_folders.filter_map(Path::parent).map(Path::to_owned).collect();
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        let cursor = CursorFile::open_and_lock(&folder)?;

        let mut segments = list_segments(&folder)?;
        let oldest_entry = segments.first().map_or(0, |oldest| oldest.first_entry);
        let first_unreleased = cursor.read().unwrap_or(0).max(oldest_entry);
        let next_entry = match segments.last() {
            Some(newest) => scan_for_end(&folder, newest.first_entry)?.max(first_unreleased),
            None => first_unreleased,
        };
        // A newest segment without a record has the name that the next segment needs.
        if let Some(empty) = segments.pop_if(|newest| newest.first_entry == next_entry) {
            fs::remove_file(segment::path(&folder, empty.first_entry))?;
        }

        let mut log = Self {
            folder,
            segment_bytes,
            cursor,
            segments: segments.into(),
            active_segment: None,
            padding: SegmentPadding::default(),
            read_position: None,
            unsynced_folders,
            first_unreleased,
            first_unread: first_unreleased,
            next_entry,
        };
        // This deletes the released segments that an earlier run has left.
        log.release(first_unreleased);
        Ok(log)
    }

    /// Returns the numbers of the entries that aren't released.
    pub fn entries(&self) -> Range<u64> {
        self.first_unreleased..self.next_entry
    }

    /// Returns `true` if someone has deleted the log's folder, or the segment that the log appends to.
    pub fn is_deleted(&self) -> bool {
        self.cursor.is_deleted() || self.active_segment.as_ref().is_some_and(|active| segment::is_deleted(&active.file))
    }

    /// Continues in new files after the log [was deleted](Self::is_deleted). The entries may be numbered anew.
    pub fn renew(&mut self) -> io::Result<()> {
        if self.cursor.is_deleted() {
            *self = Self::open(&self.folder, self.segment_bytes)?;
        }
        self.active_segment = None;
        Ok(())
    }

    /// Returns the total size of the log's segments.
    pub fn bytes(&self) -> u64 {
        self.segments.iter().map(|summary| summary.bytes).sum()
    }

    /// Appends a record that stands for `entry_count` entries, and whose payload is `parts`, joined. After an error
    /// the log holds nothing of the record.
    pub fn append(&mut self, entry_count: u32, parts: &[&[u8]]) -> io::Result<()> {
        let encoded = record::encode(self.next_entry, entry_count, parts)?;
        let is_full = self.segments.back().is_some_and(|newest| newest.bytes >= self.segment_bytes);
        if self.active_segment.is_none() || is_full {
            self.start_segment()?;
        }
        let (Some(active), Some(summary)) = (&self.active_segment, self.segments.back_mut()) else {
            return Err(ErrorKind::NotFound.into());
        };

        if let Err(error) = active.file.write_all_at(&encoded, summary.bytes) {
            // If cutting off the partial record fails too, the next record overwrites it.
            let _ = active.file.set_len(summary.bytes);
            self.padding = SegmentPadding::default();
            return Err(error);
        }
        summary.bytes += encoded.len() as u64;
        self.next_entry += u64::from(entry_count);
        Ok(())
    }

    /// Makes all appended records survive a power cut.
    pub fn sync(&mut self) -> io::Result<()> {
        if let Some(active) = &self.active_segment {
            active.file.sync_data()?;
        }
        self.sync_folders()
    }

    /// Starts a [`sync`](Self::sync), and returns a function that does the slow part. That function doesn't borrow the
    /// log, so more records can be appended while it runs.
    ///
    /// Many such syncs of a few records each make the log pad its newest file with zeros, which makes them cheaper.
    pub fn begin_sync(&mut self) -> io::Result<impl FnOnce() -> io::Result<()> + use<>> {
        self.sync_folders()?;
        let mut file = None;
        if let (Some(active), Some(summary)) = (&self.active_segment, self.segments.back()) {
            self.padding.prepare_sync(&active.file, summary.bytes, self.segment_bytes);
            file = Some(active.file.clone());
        }
        Ok(move || match file {
            Some(file) => file.sync_data(),
            None => Ok(()),
        })
    }

    /// Returns the next intact record, or `None` if all have been read.
    ///
    /// A gap in the entry numbers, between two records or after the last, means that those entries are lost to damage.
    pub fn read(&mut self) -> io::Result<Option<LogRecord>> {
        while self.first_unread < self.next_entry {
            let Some(mut position) = self.take_read_position()? else { break };
            let segment_end = self.end_of_segment(position.first_entry);

            while let Some(header) = position.segment.next_header(position.first_entry..segment_end, position.offset)? {
                position.offset = header.payload.end;
                let is_unread = header.entries.start >= self.first_unread;
                if is_unread && let Some(record) = position.segment.read_record(&header)? {
                    self.first_unread = record.entries.end;
                    self.read_position = Some(position);
                    return Ok(Some(record));
                }
            }
            self.first_unread = self.first_unread.max(segment_end);
        }
        Ok(None)
    }

    /// Marks the entries before `end` as no longer needed, and deletes the segments that hold no other entries.
    pub fn release(&mut self, end: u64) {
        self.first_unreleased = self.first_unreleased.max(end.min(self.next_entry));
        self.first_unread = self.first_unread.max(self.first_unreleased);
        self.cursor.write(self.first_unreleased);

        while let Some(&LogSegmentSummary { first_entry, .. }) = self.segments.front()
            && self.end_of_segment(first_entry) <= self.first_unreleased
        {
            // A file that can't be deleted is behind the cursor, and the next start tries again.
            let _ = fs::remove_file(segment::path(&self.folder, first_entry));
            if self.read_position.as_ref().is_some_and(|position| position.first_entry == first_entry) {
                self.read_position = None;
            }
            self.segments.pop_front();
        }
        if self.segments.is_empty() {
            self.active_segment = None;
        }
    }

    fn sync_folders(&mut self) -> io::Result<()> {
        while let Some(folder) = self.unsynced_folders.last() {
            File::open(folder)?.sync_all()?;
            self.unsynced_folders.pop();
        }
        Ok(())
    }

    /// Syncs the active segment, and replaces it by a new one.
    fn start_segment(&mut self) -> io::Result<()> {
        if self.active_segment.is_some() {
            // Wrapping hides the error's kind: a failed sync must not pass for the harmless write to a full disk.
            self.sync().map_err(io::Error::other)?;
        }
        self.padding = SegmentPadding::default();
        self.active_segment = Some(LogSegment::create(&segment::path(&self.folder, self.next_entry))?);
        self.segments.push_back(LogSegmentSummary { first_entry: self.next_entry, bytes: FIRST_RECORD_OFFSET });
        if !self.unsynced_folders.contains(&self.folder) {
            self.unsynced_folders.push(self.folder.clone());
        }
        Ok(())
    }

    /// Returns the number after the last entry of the segment that starts with `first_entry`.
    fn end_of_segment(&self, first_entry: u64) -> u64 {
        match self.segments.iter().find(|later| later.first_entry > first_entry) {
            Some(next) => next.first_entry,
            None => self.next_entry,
        }
    }

    /// Takes the position of the previous read, or else opens the segment that holds the first unread entry. Skips
    /// segments that someone has deleted, and returns `None` if no segment is left.
    fn take_read_position(&mut self) -> io::Result<Option<LogReadPosition>> {
        if let Some(position) = self.read_position.take() {
            return Ok(Some(position));
        }
        while self.first_unread < self.next_entry {
            let Some(summary) = self.segments.iter().rfind(|summary| summary.first_entry <= self.first_unread) else {
                break;
            };
            let first_entry = summary.first_entry;
            match LogSegment::open(&segment::path(&self.folder, first_entry)) {
                Ok(segment) => return Ok(Some(LogReadPosition { segment, first_entry, offset: FIRST_RECORD_OFFSET })),
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    self.first_unread = self.end_of_segment(first_entry);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }
}

/// Returns the segments in `folder`, from the oldest to the newest. Fails if one has a later format.
fn list_segments(folder: &Path) -> io::Result<Vec<LogSegmentSummary>> {
    let mut segments = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if let Some(first_entry) = entry.file_name().to_str().and_then(segment::parse_file_name) {
            let bytes = LogSegment::open(&entry.path())?.file.metadata()?.len();
            segments.push(LogSegmentSummary { first_entry, bytes });
        }
    }
    segments.sort_unstable_by_key(|summary| summary.first_entry);
    Ok(segments)
}

/// Reads a segment's record headers, and returns the number after the last entry that they claim. The entries of a
/// record whose payload is torn count too.
fn scan_for_end(folder: &Path, first_entry: u64) -> io::Result<u64> {
    let segment = LogSegment::open(&segment::path(folder, first_entry))?;
    let mut offset = FIRST_RECORD_OFFSET;
    let mut end = first_entry;
    while let Some(header) = segment.next_header(first_entry..u64::MAX, offset)? {
        offset = header.payload.end;
        end = end.max(header.entries.end);
    }
    Ok(end)
}
