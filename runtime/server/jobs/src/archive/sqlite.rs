//! The archive in one SQLite file, with the tables that cc-backend reads.

use std::path::Path;
use std::sync::Mutex;

use ccrt_system::lock;
use rusqlite::{Connection, Params, Row, params};

use super::{ArchiveKey, Backend, Data};
use crate::{Result, ServiceError};

const TABLES: &str = "PRAGMA journal_mode = WAL; BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS metadata (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS clusters (name TEXT PRIMARY KEY, config_json BLOB NOT NULL, updated_at INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS jobs (
        id INTEGER PRIMARY KEY, cluster TEXT NOT NULL, job_id INTEGER NOT NULL, start_time INTEGER NOT NULL,
        created_at INTEGER NOT NULL, updated_at INTEGER NOT NULL, data_compressed INTEGER,
        meta_json BLOB NOT NULL, data_json BLOB, UNIQUE (job_id, cluster, start_time));
    COMMIT";

const OF_KEY: &str = "WHERE cluster = ?1 AND job_id = ?2 AND start_time = ?3";

pub(super) struct Sqlite(Mutex<Connection>);

impl Sqlite {
    pub(super) fn open(path: &Path) -> Result<Self> {
        path.parent().map_or(Ok(()), ccrt_system::files::make_folder)?;
        let connection = ccrt_database::connect(path)?;
        if connection.query_one("SELECT count(*) = 0 FROM sqlite_schema", [], |row| row.get(0))? {
            connection.execute_batch(TABLES)?;
        } else if !connection.table_exists(None, "jobs")? {
            return Err(ServiceError::unavailable("this database isn't a job archive"));
        }
        Ok(Self(connection.into()))
    }

    fn query<T>(
        &self,
        text: &str,
        values: impl Params,
        read: impl Fn(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        ccrt_database::query_rows(&lock(&self.0), text, values, read)
    }

    fn execute(&self, text: &str, values: impl Params) -> Result<()> {
        Ok(lock(&self.0).execute(text, values).map(drop)?)
    }
}

impl ArchiveKey {
    fn columns(&self) -> (&str, i64, i64) {
        (&self.cluster, self.job_id, self.start_time)
    }
}

impl Backend for Sqlite {
    fn version(&self) -> Result<Option<String>> {
        Ok(self.query("SELECT value FROM metadata WHERE key = 'version'", [], |row| row.get(0))?.pop())
    }

    fn set_version(&self, version: &str) -> Result<()> {
        self.execute("INSERT OR REPLACE INTO metadata VALUES ('version', ?)", [version])
    }

    fn clusters(&self) -> Result<Vec<(String, Vec<u8>)>> {
        self.query("SELECT name, CAST(config_json AS BLOB) FROM clusters ORDER BY name", [], |row| row.try_into())
    }

    fn put_cluster(&self, name: &str, text: &[u8]) -> Result<()> {
        self.execute("INSERT OR REPLACE INTO clusters VALUES (?, ?, unixepoch())", (name, text))
    }

    fn keys(&self) -> Result<Vec<ArchiveKey>> {
        let key = |row: &Row<'_>| Ok(ArchiveKey { cluster: row.get(0)?, job_id: row.get(1)?, start_time: row.get(2)? });
        self.query("SELECT cluster, job_id, start_time FROM jobs", [], key)
    }

    fn meta(&self, key: &ArchiveKey) -> Result<Option<Vec<u8>>> {
        Ok(self
            .query(&format!("SELECT CAST(meta_json AS BLOB) FROM jobs {OF_KEY}"), key.columns(), |row| row.get(0))?
            .pop())
    }

    fn data(&self, key: &ArchiveKey) -> Result<Option<Data>> {
        let query = format!("SELECT CAST(data_json AS BLOB), data_compressed FROM jobs {OF_KEY} AND data_json NOTNULL");
        Ok(self.query(&query, key.columns(), |row| Ok(Data { bytes: row.get(0)?, is_compressed: row.get(1)? }))?.pop())
    }

    fn put(&self, key: &ArchiveKey, meta: &[u8], data: Option<&Data>) -> Result<()> {
        let upsert = "INSERT INTO jobs (cluster, job_id, start_time, meta_json, data_json, data_compressed, created_at, updated_at)
            VALUES (?1, ?2, ?3, ?4, ?5, ?6, unixepoch(), unixepoch())
            ON CONFLICT DO UPDATE SET meta_json = ?4, data_json = coalesce(?5, data_json),
                data_compressed = coalesce(?6, data_compressed), updated_at = unixepoch()";
        let (bytes, is_compressed) = data.map(|data| (&data.bytes, data.is_compressed)).unzip();
        self.execute(upsert, params![key.cluster, key.job_id, key.start_time, meta, bytes, is_compressed])
    }

    fn delete(&self, key: &ArchiveKey) -> Result<()> {
        self.execute(&format!("DELETE FROM jobs {OF_KEY}"), key.columns())
    }
}
