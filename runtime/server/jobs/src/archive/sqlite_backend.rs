//! Keeps an archive in one SQLite file, with the tables that cc-backend reads.
//!
//! cc-backend is ClusterCockpit's server, which this one can replace.

use std::path::Path;
use std::sync::Mutex;

use ccrt_database::{Result, ServiceError};
use ccrt_system::files::make_folder;
use ccrt_system::lock;
use rusqlite::{Connection, Params, Row, params};

use super::backend::{ArchiveBackend, ClusterFile};
use super::key::ArchiveKey;
use super::series::ArchivedSeries;

const CREATE_TABLES: &str = "PRAGMA journal_mode = WAL; BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS metadata (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS clusters (name TEXT PRIMARY KEY, config_json BLOB NOT NULL, updated_at INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS jobs (
        id INTEGER PRIMARY KEY, cluster TEXT NOT NULL, job_id INTEGER NOT NULL, start_time INTEGER NOT NULL,
        created_at INTEGER NOT NULL, updated_at INTEGER NOT NULL, data_compressed INTEGER,
        meta_json BLOB NOT NULL, data_json BLOB, UNIQUE (job_id, cluster, start_time));
    COMMIT";

/// The clause that selects one job, whose parameters come from [`key_parameters`].
const WHERE_KEY: &str = "WHERE cluster = ?1 AND job_id = ?2 AND start_time = ?3";

/// The storage of a job archive as rows in a SQLite file. That file is not the job database.
pub(super) struct SqliteArchiveBackend {
    connection: Mutex<Connection>,
}

impl SqliteArchiveBackend {
    /// Opens the file, and creates the tables if it is new or empty.
    pub(super) fn open(path: &Path) -> Result<Self> {
        if let Some(folder) = path.parent() {
            make_folder(folder)?;
        }
        let connection = ccrt_database::connect(path)?;
        let is_empty: bool = connection.query_one("SELECT count(*) = 0 FROM sqlite_schema", [], |row| row.get(0))?;
        if is_empty {
            connection.execute_batch(CREATE_TABLES)?;
        } else if !connection.table_exists(None, "jobs")? {
            return Err(ServiceError::unavailable("this database isn't a job archive"));
        }
        Ok(Self { connection: Mutex::new(connection) })
    }

    fn query_rows<T>(
        &self,
        query: &str,
        parameters: impl Params,
        read_row: impl Fn(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        ccrt_database::query_rows(&lock(&self.connection), query, parameters, read_row)
    }

    fn execute(&self, statement: &str, parameters: impl Params) -> Result<()> {
        lock(&self.connection).execute(statement, parameters)?;
        Ok(())
    }
}

fn key_parameters(key: &ArchiveKey) -> impl Params {
    (key.cluster.as_str(), key.job_id, key.start_time)
}

impl ArchiveBackend for SqliteArchiveBackend {
    fn version(&self) -> Result<Option<String>> {
        Ok(self.query_rows("SELECT value FROM metadata WHERE key = 'version'", [], |row| row.get(0))?.pop())
    }

    fn set_version(&self, version: &str) -> Result<()> {
        self.execute("INSERT OR REPLACE INTO metadata VALUES ('version', ?)", [version])
    }

    fn cluster_files(&self) -> Result<Vec<ClusterFile>> {
        let query = "SELECT name, CAST(config_json AS BLOB) FROM clusters ORDER BY name";
        self.query_rows(query, [], |row| Ok(ClusterFile { name: row.get(0)?, content: row.get(1)? }))
    }

    fn put_cluster(&self, name: &str, content: &[u8]) -> Result<()> {
        self.execute("INSERT OR REPLACE INTO clusters VALUES (?, ?, unixepoch())", (name, content))
    }

    fn job_keys(&self) -> Result<Vec<ArchiveKey>> {
        self.query_rows("SELECT cluster, job_id, start_time FROM jobs", [], |row| {
            Ok(ArchiveKey { cluster: row.get(0)?, job_id: row.get(1)?, start_time: row.get(2)? })
        })
    }

    fn meta_json(&self, key: &ArchiveKey) -> Result<Option<Vec<u8>>> {
        let query = format!("SELECT CAST(meta_json AS BLOB) FROM jobs {WHERE_KEY}");
        Ok(self.query_rows(&query, key_parameters(key), |row| row.get(0))?.pop())
    }

    fn series(&self, key: &ArchiveKey) -> Result<Option<ArchivedSeries>> {
        let query =
            format!("SELECT CAST(data_json AS BLOB), data_compressed FROM jobs {WHERE_KEY} AND data_json NOTNULL");
        let mut rows = self.query_rows(&query, key_parameters(key), |row| {
            Ok(ArchivedSeries { bytes: row.get(0)?, is_compressed: row.get(1)? })
        })?;
        Ok(rows.pop())
    }

    fn put_job(&self, key: &ArchiveKey, meta_json: &[u8], series: Option<&ArchivedSeries>) -> Result<()> {
        let upsert = "INSERT INTO jobs
                (cluster, job_id, start_time, meta_json, data_json, data_compressed, created_at, updated_at)
            VALUES (?1, ?2, ?3, ?4, ?5, ?6, unixepoch(), unixepoch())
            ON CONFLICT DO UPDATE SET meta_json = ?4, data_json = coalesce(?5, data_json),
                data_compressed = coalesce(?6, data_compressed), updated_at = unixepoch()";
        let data_json = series.map(|series| &series.bytes);
        let is_compressed = series.map(|series| series.is_compressed);
        self.execute(upsert, params![key.cluster, key.job_id, key.start_time, meta_json, data_json, is_compressed])
    }

    fn delete_job(&self, key: &ArchiveKey) -> Result<()> {
        self.execute(&format!("DELETE FROM jobs {WHERE_KEY}"), key_parameters(key))
    }
}
