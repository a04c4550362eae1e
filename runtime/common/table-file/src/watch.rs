//! Decides when a file that has changed is read, and whether its table replaces the last good one.

use std::hash::{DefaultHasher, Hasher};
use std::time::{Duration, Instant};

use crate::access::{FileAccess, FileSnapshot, FileStamp};
use crate::completeness::AcceptedText;
use crate::config::TableFileConfig;
use crate::error::TableFileError;
use crate::parse::{decode, parse};
use crate::rows::TableRows;

/// How long a file must stay as it is before it is read.
const QUIET_TIME: Duration = Duration::from_millis(200);
/// How long a file must stay as it is if it is faulty or may be cut off, since its writer may only be pausing.
const QUIET_TIME_IN_DOUBT: Duration = Duration::from_millis(700);
/// How long a file may be replaced so often that it is never quiet, before it is read anyway.
const MAX_RESTLESS_TIME: Duration = Duration::from_millis(700);
/// How long a writer may be at work before that is reported.
const MAX_WRITING_TIME: Duration = Duration::from_secs(2);

/// A table's file that is watched for changes.
#[derive(Debug)]
pub struct TableFile {
    config: TableFileConfig,
    access: FileAccess,
    /// What the latest `stat` has given.
    stamp: Result<FileStamp, TableFileError>,
    /// When `stamp` was first seen.
    stamp_since: Instant,
    /// When the first change was seen that has had no result yet.
    pending_since: Option<Instant>,
    /// When the file is read next, unless it changes. `None` means that its content is known for certain.
    next_read: Option<Instant>,
    /// The hash of the bytes that were last read with `stamp`.
    hash_with_stamp: Option<u64>,
    last_result: ReportedResult,
    accepted: AcceptedText,
}

/// What a result was about, so that it isn't returned twice in a row.
#[derive(Debug, PartialEq, Eq)]
enum ReportedResult {
    /// The result was the table or the fault of the bytes with this hash.
    Content(u64),
    Failure(TableFileError),
}

/// A table that has been parsed, and hasn't yet replaced the last good one.
struct CandidateTable {
    text: String,
    table: TableRows,
    /// The reason why the file may be cut off.
    doubt: Option<String>,
}

impl TableFile {
    /// Reads the table for the first time. If the file has only just changed, this waits up to a second for its writer.
    pub fn open(config: &TableFileConfig) -> Result<(TableFile, TableRows), TableFileError> {
        let path = &config.file.0;
        let mut access = FileAccess::new(path);
        let snapshot = read_when_quiet(&mut access)?;
        let text = decode(path, &snapshot.bytes)?;
        let table = parse(config, &text)?;

        let now = Instant::now();
        let hash = hash_of(&snapshot.bytes);
        let file = Self {
            config: config.clone(),
            access,
            stamp: Ok(snapshot.stamp),
            stamp_since: now,
            pending_since: None,
            next_read: Some(now + QUIET_TIME),
            hash_with_stamp: Some(hash),
            last_result: ReportedResult::Content(hash),
            accepted: AcceptedText { text, row_count: table.rows.len() },
        };
        Ok((file, table))
    }

    /// Returns the table or the error of the file's new content, once. Call this about four times a second.
    ///
    /// After an error, the caller keeps its last table. The next good content is returned even if it is that table's.
    /// A file system that hangs blocks one call for five seconds, and no later ones.
    pub fn poll(&mut self) -> Option<Result<TableRows, TableFileError>> {
        self.poll_at(Instant::now())
    }

    /// Works like [`Self::poll`], with `now` as the time.
    pub fn poll_at(&mut self, now: Instant) -> Option<Result<TableRows, TableFileError>> {
        let stamp = self.access.stamp();
        if stamp != self.stamp {
            let is_growing = matches!((&stamp, &self.stamp), (Ok(new), Ok(old)) if new.has_grown_since(old));
            self.stamp = stamp;
            self.note_change(now);
            if is_growing || self.stamp.is_err() || self.pending_time(now) < MAX_RESTLESS_TIME {
                if self.stamp.is_ok() {
                    self.access.watch_writers();
                }
                return self.report_slow_writer(now);
            }
        } else if self.next_read.is_none_or(|next_read| now < next_read) {
            return None;
        }

        let snapshot = match self.stamp.clone().and_then(|_| self.access.read()) {
            Ok(snapshot) => snapshot,
            // A failure may pass without a change of the stamp, so the next call tries again.
            Err(_) if now - self.stamp_since < QUIET_TIME_IN_DOUBT => return None,
            Err(error) => return self.report_failure(error),
        };
        self.judge(&snapshot, now)
    }

    fn note_change(&mut self, now: Instant) {
        self.stamp_since = now;
        self.pending_since.get_or_insert(now);
        self.next_read = Some(now + QUIET_TIME);
        self.hash_with_stamp = None;
    }

    fn pending_time(&self, now: Instant) -> Duration {
        self.pending_since.map_or(Duration::ZERO, |since| now - since)
    }

    /// Returns the result for the content that was just read, unless it is known or it is too early to tell.
    fn judge(&mut self, snapshot: &FileSnapshot, now: Instant) -> Option<Result<TableRows, TableFileError>> {
        let hash = hash_of(&snapshot.bytes);
        if self.stamp != Ok(snapshot.stamp) || self.hash_with_stamp.is_some_and(|earlier| earlier != hash) {
            self.stamp = Ok(snapshot.stamp);
            self.note_change(now);
            return self.report_slow_writer(now);
        }
        self.hash_with_stamp = Some(hash);
        if self.last_result == ReportedResult::Content(hash) {
            self.finish_change(snapshot, now);
            return None;
        }

        let quiet_time = now - self.stamp_since;
        if snapshot.has_open_writer && quiet_time < MAX_WRITING_TIME {
            return self.report_slow_writer(now);
        }
        let candidate = self.parse_candidate(&snapshot.bytes);
        let is_beyond_doubt = candidate.as_ref().is_ok_and(|candidate| candidate.doubt.is_none());
        if snapshot.has_open_writer {
            // Some programs never close their file. Their table is taken if nothing can be lost by that.
            let keeps_all_keys =
                candidate.as_ref().is_ok_and(|new| self.accepted.has_no_key_beyond(&self.config, &new.table));
            if !is_beyond_doubt || !keeps_all_keys {
                // Closing a file changes no stamp, so it has to be looked at again.
                self.next_read = Some(now + QUIET_TIME_IN_DOUBT);
                return self.report_slow_writer(now);
            }
        } else if !is_beyond_doubt && quiet_time < QUIET_TIME_IN_DOUBT {
            self.next_read = Some(self.stamp_since + QUIET_TIME_IN_DOUBT);
            return self.report_slow_writer(now);
        }

        self.finish_change(snapshot, now);
        self.last_result = ReportedResult::Content(hash);
        Some(candidate.map(|candidate| self.accept(candidate)))
    }

    fn parse_candidate(&self, bytes: &[u8]) -> Result<CandidateTable, TableFileError> {
        let text = decode(&self.config.file.0, bytes)?;
        let table = parse(&self.config, &text)?;
        let doubt = self.accepted.doubt_about(&self.config, &text, &table)?;
        Ok(CandidateTable { text, table, doubt })
    }

    fn accept(&mut self, candidate: CandidateTable) -> TableRows {
        if let Some(doubt) = candidate.doubt {
            tracing::warn!("{}: {doubt}; it is taken as it is", self.config.file.0.display());
        }
        self.accepted = AcceptedText { text: candidate.text, row_count: candidate.table.rows.len() };
        candidate.table
    }

    /// Notes that the content has had its result. It is read again for as long as a write could keep its stamp.
    fn finish_change(&mut self, snapshot: &FileSnapshot, now: Instant) {
        self.pending_since = None;
        self.next_read = if now - self.stamp_since > snapshot.stamp.tick() { None } else { Some(now + QUIET_TIME) };
    }

    fn report_slow_writer(&mut self, now: Instant) -> Option<Result<TableRows, TableFileError>> {
        if self.pending_time(now) < MAX_WRITING_TIME || self.stamp.is_err() {
            return None;
        }
        self.report_once(TableFileError::StillWritten { path: self.config.file.0.clone() })
    }

    fn report_failure(&mut self, error: TableFileError) -> Option<Result<TableRows, TableFileError>> {
        self.pending_since = None;
        self.report_once(error)
    }

    fn report_once(&mut self, error: TableFileError) -> Option<Result<TableRows, TableFileError>> {
        let result = ReportedResult::Failure(error.clone());
        if self.last_result == result {
            return None;
        }
        self.last_result = result;
        Some(Err(error))
    }
}

/// Reads the file once it has been quiet for a while. A file that never is quiet is read after about a second.
fn read_when_quiet(access: &mut FileAccess) -> Result<FileSnapshot, TableFileError> {
    let mut snapshot = access.read()?;
    for _ in 0..4 {
        let age = snapshot.stamp.age().unwrap_or_default();
        if age >= QUIET_TIME && !snapshot.has_open_writer {
            break;
        }
        std::thread::sleep(if snapshot.has_open_writer { QUIET_TIME } else { QUIET_TIME - age });
        let earlier = std::mem::replace(&mut snapshot, access.read()?);
        if earlier.stamp == snapshot.stamp && !snapshot.has_open_writer {
            break;
        }
    }
    Ok(snapshot)
}

fn hash_of(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rewrite_that_keeps_the_stamp_is_noticed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("t.csv");
        std::fs::write(&path, "host\nn1\n").unwrap();
        let (mut file, _) = TableFile::open(&TableFileConfig::new(&path, "host")).unwrap();

        // No call sets a file's ctime, so the test pretends that the new stamp was the first one.
        std::fs::write(&path, "host\nn2\n").unwrap();
        file.stamp = file.access.stamp();
        let start = Instant::now();
        assert_eq!(file.poll_at(start + QUIET_TIME), None);
        assert!(file.poll_at(start + 2 * QUIET_TIME).unwrap().unwrap().rows.contains_key("n2"));
    }
}
