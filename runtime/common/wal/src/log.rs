//! The segments of one folder, as one sequence.

use std::collections::VecDeque;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

use crate::LogRecord;
use crate::cursor::Cursor;
use crate::segment::{self, FIRST_RECORD, Segment};

/// A segment's first entry, which names its file, and the file's size.
#[derive(Clone, Copy)]
struct Extent {
    first: u64,
    bytes: u64,
}

/// Where [`WriteAheadLog::read`] goes on.
struct Reading {
    first: u64,
    segment: Segment,
    offset: u64,
}

/// An open log. One process at a time can have it.
pub struct WriteAheadLog {
    folder: PathBuf,
    segment_bytes: u64,
    cursor: Cursor,
    extents: VecDeque<Extent>,
    /// The last of `extents`. A file from an earlier run is never appended to, as it may be torn.
    writing: Option<Segment>,
    reading: Option<Reading>,
    /// Folders with an entry that isn't synced.
    unsynced_folders: Vec<PathBuf>,
    /// Numbers of entries: `released <= read <= end`.
    released: u64,
    read: u64,
    end: u64,
}

impl WriteAheadLog {
    /// Opens the log in `folder`, or starts one. Space is freed in files of about `segment_bytes`.
    pub fn open(folder: &Path, segment_bytes: u64) -> io::Result<Self> {
        let folder = std::path::absolute(folder)?;
        let missing = folder.ancestors().take_while(|folder| !folder.exists());
        let unsynced_folders = missing.filter_map(Path::parent).map(Path::to_owned).collect();
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        let cursor = Cursor::lock(&folder)?;

        let mut extents = Vec::new();
        for entry in fs::read_dir(&folder)? {
            let entry = entry?;
            if let Some(first) = entry.file_name().to_str().and_then(segment::first_entry_of) {
                extents.push(Extent { first, bytes: Segment::open(&entry.path())?.0.metadata()?.len() });
            }
        }
        extents.sort_unstable_by_key(|extent| extent.first);
        let released = cursor.read().max(extents.first().map(|extent| extent.first)).unwrap_or(0);
        let end = extents.last().map_or(Ok(0), |last| end_of(&folder, last.first))?.max(released);
        // A last file without a record would have the name of the next one.
        if let Some(empty) = extents.pop_if(|last| last.first == end) {
            fs::remove_file(segment::path_of(&folder, empty.first))?;
        }
        let mut log = Self {
            folder,
            segment_bytes,
            cursor,
            extents: extents.into(),
            writing: None,
            reading: None,
            unsynced_folders,
            released,
            read: released,
            end,
        };
        log.release(released);
        Ok(log)
    }

    /// The numbers of the entries that aren't released.
    pub fn entries(&self) -> std::ops::Range<u64> {
        self.released..self.end
    }

    /// Whether someone has deleted its folder, or the file that it appends to.
    pub fn is_deleted(&self) -> bool {
        self.cursor.is_deleted() || self.writing.as_ref().is_some_and(|segment| segment::is_deleted(&segment.0))
    }

    /// Goes on in new files after it [was deleted](Self::is_deleted). Its entries may be numbered anew.
    pub fn renew(&mut self) -> io::Result<()> {
        if self.cursor.is_deleted() {
            *self = Self::open(&self.folder, self.segment_bytes)?;
        }
        self.writing = None;
        Ok(())
    }

    /// The size of its files.
    pub fn bytes(&self) -> u64 {
        self.extents.iter().map(|extent| extent.bytes).sum()
    }

    /// Appends a record whose payload is `parts`, joined. After an error it holds nothing of it.
    pub fn append(&mut self, entries: u32, parts: &[&[u8]]) -> io::Result<()> {
        let frame = segment::frame(self.end, entries, parts)?;
        if self.writing.is_none() || self.extents.back().is_some_and(|last| last.bytes >= self.segment_bytes) {
            self.start_segment()?;
        }
        let (Some(Segment(file)), Some(extent)) = (&self.writing, self.extents.back_mut()) else {
            return Err(ErrorKind::NotFound.into());
        };
        // If this cut fails too, the next record overwrites the remains.
        file.write_all_at(&frame, extent.bytes).inspect_err(|_| drop(file.set_len(extent.bytes)))?;
        extent.bytes += frame.len() as u64;
        self.end += u64::from(entries);
        Ok(())
    }

    /// Makes all that was appended survive a power cut.
    pub fn sync(&mut self) -> io::Result<()> {
        self.writing.as_ref().map_or(Ok(()), |segment| segment.0.sync_data())?;
        self.sync_folders()
    }

    /// Like [`sync`](Self::sync), but returns the slow part, during which more can be appended.
    pub fn begin_sync(&mut self) -> io::Result<impl FnOnce() -> io::Result<()> + use<>> {
        self.sync_folders()?;
        let file = self.writing.as_ref().map(|segment| segment.0.try_clone()).transpose()?;
        Ok(|| file.map_or(Ok(()), |file| file.sync_data()))
    }

    fn sync_folders(&mut self) -> io::Result<()> {
        while let Some(folder) = self.unsynced_folders.last() {
            File::open(folder)?.sync_all()?;
            self.unsynced_folders.pop();
        }
        Ok(())
    }

    /// The next intact record. Entries between two records, or after the last, are lost to damage.
    pub fn read(&mut self) -> io::Result<Option<LogRecord>> {
        while self.read < self.end {
            let Some(mut reading) = self.reading.take().map_or_else(|| self.open_for_reading(), |at| Ok(Some(at)))?
            else {
                break;
            };
            let end = self.end_of_segment(reading.first);
            while let Some(header) = reading.segment.next_header(reading.first..end, reading.offset)? {
                let is_due = header.entries.start >= self.read;
                reading.offset = header.payload.end;
                if is_due && let Some(record) = reading.segment.record(&header)? {
                    self.read = record.entries.end;
                    self.reading = Some(reading);
                    return Ok(Some(record));
                }
            }
            self.read = self.read.max(end);
        }
        Ok(None)
    }

    /// Gives up the entries before `end`, and deletes the files that hold no others.
    pub fn release(&mut self, end: u64) {
        self.released = self.released.max(end.min(self.end));
        self.read = self.read.max(self.released);
        self.cursor.write(self.released);
        while let Some(&Extent { first, .. }) = self.extents.front()
            && self.end_of_segment(first) <= self.released
        {
            // A file that stays is behind the cursor, and the next start tries again.
            let _ = fs::remove_file(segment::path_of(&self.folder, first));
            self.reading.take_if(|reading| reading.first == first);
            self.extents.pop_front();
        }
        self.writing.take_if(|_| self.extents.is_empty());
    }

    fn start_segment(&mut self) -> io::Result<()> {
        if self.writing.is_some() {
            // Whatever its cause, this isn't the harmless failure of a write to a full disk.
            self.sync().map_err(io::Error::other)?;
        }
        self.writing = Some(Segment::create(&segment::path_of(&self.folder, self.end))?);
        self.extents.push_back(Extent { first: self.end, bytes: FIRST_RECORD });
        if !self.unsynced_folders.contains(&self.folder) {
            self.unsynced_folders.push(self.folder.clone());
        }
        Ok(())
    }

    fn end_of_segment(&self, first: u64) -> u64 {
        self.extents.iter().map(|extent| extent.first).find(|&later| later > first).unwrap_or(self.end)
    }

    /// The segment with the next entry to read. Passes over files that someone has deleted.
    fn open_for_reading(&mut self) -> io::Result<Option<Reading>> {
        while self.read < self.end
            && let Some(&Extent { first, .. }) = self.extents.iter().rfind(|extent| extent.first <= self.read)
        {
            match Segment::open(&segment::path_of(&self.folder, first)) {
                Ok(segment) => return Ok(Some(Reading { first, segment, offset: FIRST_RECORD })),
                Err(error) if error.kind() == ErrorKind::NotFound => self.read = self.end_of_segment(first),
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }
}

/// The number after the last entry that a segment has, or had before it was torn.
fn end_of(folder: &Path, first: u64) -> io::Result<u64> {
    let segment = Segment::open(&segment::path_of(folder, first))?;
    let mut offset = FIRST_RECORD;
    let mut end = first;
    while let Some(header) = segment.next_header(first..u64::MAX, offset)? {
        offset = header.payload.end;
        end = end.max(header.entries.end);
    }
    Ok(end)
}
