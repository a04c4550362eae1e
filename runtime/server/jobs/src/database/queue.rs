//! The archiver's queue. A job enters it in the transaction that stops or changes it.

use rusqlite::Connection;

use super::JobDatabase;
use crate::Result;
use ccrt_database::{execute, query_rows};

/// A job whose archive is missing or out of date.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Task {
    pub(crate) job: i64,
    pub(crate) due: i64,
    /// Otherwise only its tags or metadata have changed.
    pub(crate) needs_data: bool,
    pub(crate) attempts: u32,
    /// How many an earlier attempt has archived, or -1.
    pub(crate) samples: i64,
    revision: i64,
}

pub(crate) fn enqueue(connection: &Connection, job: i64, due: i64) -> Result<()> {
    execute(connection, "INSERT OR REPLACE INTO archive_queue (job, due, needs_data) VALUES (?, ?, 1)", [job, due])
        .map(drop)
}

/// Sees to it that a change to a job's tags or metadata reaches its archive.
pub(crate) fn note_change(connection: &Connection, job: i64) -> Result<()> {
    execute(connection, "UPDATE archive_queue SET revision = revision + 1 WHERE job = ?", [job])?;
    let insert = "INSERT OR IGNORE INTO archive_queue (job, due, needs_data)
        SELECT id, unixepoch(), 0 FROM job WHERE id = ? AND monitoring_status = 3";
    execute(connection, insert, [job]).map(drop)
}

impl JobDatabase {
    /// The one that is due first.
    pub(crate) fn next_task(&self) -> Result<Option<Task>> {
        let first = "SELECT job, due, needs_data, attempts, samples, revision FROM archive_queue ORDER BY due LIMIT 1";
        let found =
            self.read(|connection| query_rows(connection, first, [], |row| <(_, _, _, _, _, _)>::try_from(row)))?.pop();
        Ok(found.map(|(job, due, needs_data, attempts, samples, revision)| Task {
            job,
            due,
            needs_data,
            attempts,
            samples,
            revision,
        }))
    }
}

impl Task {
    /// Takes it out of the queue, unless its job has changed meanwhile.
    pub(crate) fn finish(&self, connection: &Connection) -> Result<()> {
        execute(connection, "DELETE FROM archive_queue WHERE job = ? AND revision = ?", [self.job, self.revision])?;
        execute(connection, "UPDATE archive_queue SET needs_data = 0, attempts = 0 WHERE job = ?", [self.job]).map(drop)
    }

    pub(crate) fn postpone(&self, connection: &Connection, due: i64) -> Result<()> {
        let update = "UPDATE archive_queue SET due = ?, samples = ?, attempts = attempts + 1 WHERE job = ?";
        execute(connection, update, [due, self.samples, self.job]).map(drop)
    }
}
