//! Brings a database file to the current format.
//!
//! A new file may start as a copy of the database of cc-backend, which is ClusterCockpit's web server.

use std::path::Path;

use rusqlite::{Connection, TransactionBehavior};

use crate::{JobTableCopier, Result, ServiceError, cc_backend};

/// The mark of our files in SQLite's header, which is `ccrt` in ASCII.
const APPLICATION_ID: i64 = 0x6363_7274;

/// The script at index `n` takes a database from format `n` to format `n + 1`. An empty file has format 0.
const MIGRATIONS: &[&str] = &[include_str!("1.sql")];

/// Applies the missing migrations, and fills a new file from the database at `cc_backend_path` if one is given.
///
/// Both happen in one transaction, so an interrupted copy starts again at the next opening.
pub(crate) fn migrate(
    connection: &mut Connection,
    cc_backend_path: Option<&Path>,
    copy_job_tables: JobTableCopier,
) -> Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let format = query_number(&transaction, "PRAGMA user_version")?;
    let current_format = MIGRATIONS.len() as i64;

    let is_ours = query_number(&transaction, "PRAGMA application_id")? == APPLICATION_ID;
    if !is_ours && query_number(&transaction, "SELECT count(*) FROM sqlite_schema")? > 0 {
        return Err(ServiceError::unavailable("this is another program's database"));
    }
    if !(0..=current_format).contains(&format) {
        return Err(ServiceError::unavailable(format!("it has format {format}, from a later release")));
    }

    if format < current_format {
        for migration in &MIGRATIONS[format as usize..] {
            transaction.execute_batch(migration)?;
        }
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", current_format)?;
    }
    if format == 0
        && let Some(path) = cc_backend_path
    {
        cc_backend::copy_database(path, &transaction, copy_job_tables).map_err(|error| error.about(path.display()))?;
    }
    transaction.commit()?;

    // After a checkpoint, SQLite cuts its write-ahead log back to 64 MiB.
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 67108864")?;
    Ok(())
}

fn query_number(connection: &Connection, query: &str) -> rusqlite::Result<i64> {
    connection.query_one(query, [], |row| row.get(0))
}
