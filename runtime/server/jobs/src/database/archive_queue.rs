//! The archiver's queue. A job enters it in the transaction that stops or changes the job, so a crash loses no task.

use ccrt_database::{Result, execute, query_rows};
use rusqlite::{Connection, Row};

use super::JobDatabase;

/// An entry of the archiver's queue: the task of writing one job whose archive is missing or out of date.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ArchiveTask {
    /// The job's id in the database.
    pub(crate) id: i64,
    /// The earliest time for the next attempt, in seconds since 1970.
    pub(crate) due: i64,
    /// True if the job's series must be fetched and written, and false if only its tags or metadata have changed.
    pub(crate) needs_data: bool,
    /// The number of attempts that have failed or have found incomplete series.
    pub(crate) attempts: u32,
    /// The number of samples that an earlier attempt has archived, or -1 if none has written the job.
    pub(crate) archived_samples: i64,
    /// The count of changes to the job when this task was read, to notice a change during the attempt.
    revision: i64,
}

impl ArchiveTask {
    /// Removes the task from the queue. If the job has changed meanwhile, a task for its tags and metadata stays.
    pub(crate) fn finish(&self, connection: &Connection) -> Result<()> {
        execute(connection, "DELETE FROM archive_queue WHERE job = ? AND revision = ?", [self.id, self.revision])?;
        execute(connection, "UPDATE archive_queue SET needs_data = 0, attempts = 0 WHERE job = ?", [self.id])?;
        Ok(())
    }

    /// Counts an attempt, and leaves the task in the queue until `due`.
    pub(crate) fn postpone(&self, connection: &Connection, due: i64) -> Result<()> {
        let update = "UPDATE archive_queue SET due = ?, samples = ?, attempts = attempts + 1 WHERE job = ?";
        execute(connection, update, [due, self.archived_samples, self.id])?;
        Ok(())
    }

    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            id: row.get(0)?,
            due: row.get(1)?,
            needs_data: row.get(2)?,
            attempts: row.get(3)?,
            archived_samples: row.get(4)?,
            revision: row.get(5)?,
        })
    }
}

impl JobDatabase {
    /// Returns the task that is due first, even if its time hasn't come. `None` means that the queue is empty.
    pub(crate) fn next_archive_task(&self) -> Result<Option<ArchiveTask>> {
        let query = "SELECT job, due, needs_data, attempts, samples, revision FROM archive_queue ORDER BY due LIMIT 1";
        Ok(self.sqlite.read(|reader| query_rows(reader, query, [], ArchiveTask::from_row))?.pop())
    }
}

/// Queues the job with this database id, to be archived with its series from the time `due` on.
pub(crate) fn queue_for_archiving(connection: &Connection, id: i64, due: i64) -> Result<()> {
    execute(connection, "INSERT OR REPLACE INTO archive_queue (job, due, needs_data) VALUES (?, ?, 1)", [id, due])?;
    Ok(())
}

/// Makes sure that a change to a job's tags or metadata reaches its archive, if the job is archived or queued.
pub(crate) fn queue_metadata_update(connection: &Connection, id: i64) -> Result<()> {
    execute(connection, "UPDATE archive_queue SET revision = revision + 1 WHERE job = ?", [id])?;

    // The status 3 is `monitoring::ARCHIVED`.
    let insert = "INSERT OR IGNORE INTO archive_queue (job, due, needs_data)
        SELECT id, unixepoch(), 0 FROM job WHERE id = ? AND monitoring_status = 3";
    execute(connection, insert, [id])?;
    Ok(())
}
