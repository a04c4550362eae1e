//! Copies the database of cc-backend (ClusterCockpit's web server) into a new one of ours, once.
//!
//! Columns are found by name, since cc-backend's versions differ in them. This file copies users and settings, and
//! leaves jobs, tags and node states to a [`JobTableCopier`].

use std::path::Path;

use rusqlite::types::FromSql;
use rusqlite::{Connection, OpenFlags, Row};
use serde::de::DeserializeOwned;

use crate::{JsonColumn, Result, execute, json};

/// The words for cc-backend's roles, in the order in which we store them. Any other role is left out.
const ROLES: [&str; 6] = ["anonymous", "api", "user", "manager", "support", "admin"];

/// Our word for each number in the column `ldap`, which says how a user logs in.
const USER_SOURCES: [&str; 4] = ["local", "ldap", "token", "oidc"];

/// A function that copies jobs, tags and node states from cc-backend's database through a connection to ours.
pub type JobTableCopier = fn(&CcBackendDatabase<'_>, &Connection) -> Result<CopiedJobTables>;

/// The numbers of rows that a [`JobTableCopier`] has copied, for the log.
#[derive(Clone, Copy, Debug, Default)]
pub struct CopiedJobTables {
    /// The number of jobs.
    pub jobs: u64,
    /// The number of tags.
    pub tags: u64,
}

/// The source of the copy: a read-only view of cc-backend's database at one moment.
pub struct CcBackendDatabase<'a> {
    connection: &'a Connection,
}

impl CcBackendDatabase<'_> {
    /// Calls `copy_row` with each row of `query`, and returns the number of rows.
    ///
    /// The query is skipped if this version of cc-backend has no table named `table`.
    pub fn copy_table(&self, table: &str, query: &str, copy_row: impl Fn(&Row<'_>) -> Result<()>) -> Result<u64> {
        if !self.connection.table_exists(None, table)? {
            return Ok(0);
        }
        let mut statement = self.connection.prepare(query)?;
        let mut rows = statement.query([])?;
        let mut count = 0;
        while let Some(row) = rows.next()? {
            count += 1;
            copy_row(row).map_err(|error| error.about(format_args!("row {count} of {table}")))?;
        }
        Ok(count)
    }
}

/// Returns the value of the first of `columns` that the row has with the type `T`. A null doesn't count.
pub fn first_column<T: FromSql>(row: &Row<'_>, columns: &[&str]) -> Option<T> {
    columns.iter().find_map(|column| row.get(*column).ok())
}

/// Parses a column in which cc-backend has stored JSON, as text or as a blob.
///
/// Returns the default if the column is missing, empty or null, and with a warning if it is malformed.
pub fn go_json_column<T: DeserializeOwned + Default>(row: &Row<'_>, column: &str) -> T {
    let text = match row.get_ref(column) {
        Ok(value) => value.as_bytes().unwrap_or_default(),
        Err(_) => &[],
    };
    if matches!(text, b"" | b"null") {
        return T::default();
    }
    parse_without_nulls(text).unwrap_or_else(|error| {
        let id: i64 = first_column(row, &["id"]).unwrap_or_default();
        tracing::warn!("leaving out {column} of the row {id}: {error}");
        T::default()
    })
}

fn parse_without_nulls<T: DeserializeOwned>(text: &[u8]) -> Result<T> {
    let mut value = json::parse_value(text)?;
    let levels_without_empty_strings = 0;
    json::remove_absent(&mut value, levels_without_empty_strings);
    Ok(serde_json::from_value(value)?)
}

fn open_read_only(path: &Path) -> rusqlite::Result<Connection> {
    Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)
}

/// Returns true if the file is a database with the table in which cc-backend records its migrations.
pub(crate) fn is_cc_backend_database(path: &Path) -> bool {
    let Ok(connection) = open_read_only(path) else { return false };
    connection.table_exists(None, "schema_migrations").unwrap_or(false)
}

/// Copies all that we use of the database at `path` into `target`.
pub(crate) fn copy_database(path: &Path, target: &Connection, copy_job_tables: JobTableCopier) -> Result<()> {
    tracing::info!("copying cc-backend's database {}, which stays as it is", path.display());
    let mut connection = open_read_only(path)?;
    let transaction = connection.transaction()?;
    let source = CcBackendDatabase { connection: &transaction };

    let CopiedJobTables { jobs, tags } = copy_job_tables(&source, target)?;

    // The name of the users' table depends on cc-backend's version.
    let mut users = source.copy_table("hpc_user", "SELECT * FROM hpc_user", |row| copy_user(row, target))?;
    users += source.copy_table("user", "SELECT * FROM user", |row| copy_user(row, target))?;

    let settings = "SELECT username, confkey, value FROM configuration WHERE value NOTNULL";
    source.copy_table("configuration", settings, |row| copy_setting(row, target))?;

    tracing::info!("copied {jobs} jobs, {tags} tags and {users} users");
    Ok(())
}

fn copy_user(row: &Row<'_>, target: &Connection) -> Result<()> {
    let text = |column| first_column::<String>(row, &[column]).unwrap_or_default();

    let source_number: u8 = first_column(row, &["ldap"]).unwrap_or_default();
    let source = USER_SOURCES.get(usize::from(source_number)).unwrap_or(&USER_SOURCES[0]);

    let given_roles: Vec<String> = go_json_column(row, "roles");
    let roles: Vec<&str> = ROLES.into_iter().filter(|role| given_roles.iter().any(|given| given == role)).collect();

    let mut projects: Vec<String> = go_json_column(row, "projects");
    projects.retain(|project| !project.is_empty());

    let values = (
        text("username"),
        text("password"),
        source,
        text("name"),
        text("email"),
        JsonColumn(roles),
        JsonColumn(projects),
    );
    execute(target, "INSERT OR IGNORE INTO user VALUES (?, ?, ?, ?, ?, ?, ?)", values)?;
    Ok(())
}

fn copy_setting(row: &Row<'_>, target: &Connection) -> Result<()> {
    let values = <(String, String, String)>::try_from(row)?;
    execute(target, "INSERT OR IGNORE INTO setting VALUES (?, ?, ?)", values)?;
    Ok(())
}
