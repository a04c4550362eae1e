//! Opens the database file, and runs transactions on its one writer and its pool of readers.
//!
//! cc-backend is ClusterCockpit's web server, which ccrt's server can replace.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use ccrt_system::files::{error_with_path, make_folder};
use ccrt_system::lock;
use rusqlite::{Connection, TransactionBehavior};

use crate::{JobTableCopier, Result, cc_backend, migrations};

/// The longest time that a change waits for a change by another process, such as `runtime user`.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// The server's SQLite database, with the connections on which transactions run. Each change is synced to disk before
/// its call returns.
pub struct SqliteDatabase {
    path: PathBuf,
    writer: Mutex<Connection>,
    /// The readers that no thread is using. A thread that finds none opens another.
    idle_readers: Mutex<Vec<Connection>>,
}

impl SqliteDatabase {
    /// Opens or creates the file, and brings it to the current format.
    ///
    /// If `path` is cc-backend's database, that file stays as it is. Ours is then beside it with the extension
    /// `ccrt.db`, and starts as its copy. `copy_job_tables` does the part of that copy that needs the model of a job.
    pub fn open(path: &Path, copy_job_tables: JobTableCopier) -> Result<Self> {
        let cc_backend_path = if cc_backend::is_cc_backend_database(path) { Some(path) } else { None };
        let own_path = if cc_backend_path.is_some() { path.with_extension("ccrt.db") } else { path.to_owned() };

        if let Some(folder) = own_path.parent() {
            make_folder(folder)?;
        }
        // The file is private because it holds the hashes of passwords. An existing file isn't opened here, because
        // closing a file that SQLite has open would drop SQLite's locks.
        if !own_path.exists() {
            File::options()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(&own_path)
                .map_err(error_with_path(&own_path))?;
        }

        let mut writer = connect(&own_path).map_err(|error| error.about(own_path.display()))?;
        migrations::migrate(&mut writer, cc_backend_path, copy_job_tables)
            .map_err(|error| error.about(own_path.display()))?;
        Ok(Self { path: own_path, writer: Mutex::new(writer), idle_readers: Mutex::default() })
    }

    /// Runs `work` in a read transaction, so that all its queries see the database at one moment.
    pub fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let idle_reader = lock(&self.idle_readers).pop();
        let mut reader = match idle_reader {
            Some(reader) => reader,
            None => connect(&self.path)?,
        };
        let result = work(&*reader.transaction()?);
        lock(&self.idle_readers).push(reader);
        result
    }

    /// Runs `work` in a write transaction. All its changes are kept, or none if it returns an error.
    pub fn write<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let mut writer = lock(&self.writer);
        let transaction = writer.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let result = work(&transaction)?;
        transaction.commit()?;
        Ok(result)
    }
}

/// Opens a connection to any SQLite file, with foreign keys enforced and a sync at each commit.
pub fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(128);
    // A negative `cache_size` is in KiB, so the cache has 32 MiB.
    connection.execute_batch("PRAGMA foreign_keys = ON; PRAGMA synchronous = FULL; PRAGMA cache_size = -32768")?;
    Ok(connection)
}
