//! Reads the configuration section `tables`, watches its files, and knows every table by its name.
//!
//! A *guest* is a running WebAssembly module, and its *grants* say which tables it may read and publish.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use ccrt_capabilities::{Grants, SharedTable};
use ccrt_config::{ConfigError, ConfigNode, choose, schema};
use ccrt_system::FailureLog;
use ccrt_table_file::{TableFile, TableFileConfig, TableRows};
use schemars::{Schema, SchemaGenerator};

/// The name of the table that says which job uses each part of this node.
const JOBS_TABLE: &str = "jobs";

/// The name of the table in which the built-in guest for alerts lists those that are firing.
pub(crate) const ALERTS_TABLE: &str = "ccrt.alerts";

/// The time between two looks at a table's file.
const POLL_PERIOD: Duration = Duration::from_millis(250);

/// A table whose rows come from a file.
#[derive(Clone)]
struct WatchedTable {
    table: SharedTable,
    /// The table's entry as text, by which a reload keeps an unchanged table.
    fingerprint: String,
    /// The thread that watches the file ends when the last clone of this is dropped.
    _watcher: Sender<()>,
}

/// The tables of one configuration. A reload makes a new set, which keeps the tables that haven't changed.
#[derive(Clone)]
pub struct TableSet {
    watched: Vec<WatchedTable>,
    /// The tables that modules are granted to publish.
    published: Vec<SharedTable>,
    /// The table that the program fills with this node's jobs. One of the others may take its name.
    local_jobs: SharedTable,
    /// True once a guest may read `local_jobs`.
    are_local_jobs_read: Arc<AtomicBool>,
    firing_alerts: SharedTable,
}

impl Default for TableSet {
    fn default() -> Self {
        Self {
            watched: Vec::new(),
            published: Vec::new(),
            local_jobs: SharedTable::empty(JOBS_TABLE),
            are_local_jobs_read: Arc::default(),
            firing_alerts: SharedTable::empty(ALERTS_TABLE),
        }
    }
}

impl TableSet {
    /// Returns the schema of the section `tables`.
    pub fn schema(generator: &mut SchemaGenerator) -> Schema {
        schema::map_of(schema::of::<TableFileConfig>(generator))
    }

    /// Returns a set with the files of the section `tables`, and with the tables that `grants` let modules publish.
    /// It fails if `grants` name a table that doesn't exist.
    pub(crate) fn with_section(&self, section: &ConfigNode, grants: &[&Grants]) -> Result<Self, ConfigError> {
        let mut next = Self { watched: Vec::new(), published: Vec::new(), ..self.clone() };
        for (name, entry) in section.entries()? {
            if name == ALERTS_TABLE {
                return Err(entry.key_error("the list of firing alerts has this name"));
            }
            let fingerprint = format!("{name:?}{}", entry.to_json());
            next.watched.push(match self.watched.iter().find(|running| running.fingerprint == fingerprint) {
                Some(unchanged) => unchanged.clone(),
                None => watch_file(name, entry, fingerprint)?,
            });
        }

        for (name, grant) in grants.iter().flat_map(|grants| &grants.publish) {
            if next.own_tables().any(|table| table.name() == name) || name == ALERTS_TABLE {
                return Err(grant.error("this table has another source already"));
            }
            let running = self.published.iter().find(|table| table.name() == name);
            next.published.push(running.cloned().unwrap_or_else(|| SharedTable::empty(name)));
        }

        let names: Vec<_> = next.all().map(|table| (table.name(), ())).collect();
        for (name, grant) in grants.iter().flat_map(|grants| &grants.tables) {
            choose("table", name, &names).map_err(|message| grant.error(message))?;
        }
        Ok(next)
    }

    /// Returns the tables that the configuration has made.
    fn own_tables(&self) -> impl Iterator<Item = &SharedTable> {
        self.watched.iter().map(|watched| &watched.table).chain(&self.published)
    }

    fn has_own_jobs_table(&self) -> bool {
        self.own_tables().any(|table| table.name() == JOBS_TABLE)
    }

    /// Returns every table, each with a name of its own.
    fn all(&self) -> impl Iterator<Item = &SharedTable> {
        let local_jobs = if self.has_own_jobs_table() { None } else { Some(&self.local_jobs) };
        self.own_tables().chain(local_jobs).chain([&self.firing_alerts])
    }

    /// Returns the tables that `grants` name.
    pub(crate) fn granted_by(&self, grants: &Grants) -> Vec<SharedTable> {
        let is_granted = |name: &str| grants.tables.iter().chain(&grants.publish).any(|(granted, _)| granted == name);
        if is_granted(JOBS_TABLE) && !self.has_own_jobs_table() {
            self.are_local_jobs_read.store(true, Relaxed);
        }
        self.all().filter(|table| is_granted(table.name())).cloned().collect()
    }

    /// Returns the grants for built-in rules with the configuration `rules`. Rules without lookups get none.
    pub(crate) fn grants_for_rules(&self, rules: &ConfigNode) -> Grants {
        let json = rules.to_json().to_lowercase().replace('-', "_");
        let has_job_tags = json.contains("\"job_tags\":");
        let mut names = Vec::new();
        if has_job_tags || json.contains("\"lookup\":") {
            names.extend(self.own_tables().map(SharedTable::name).filter(|name| *name != JOBS_TABLE));
            // Keeping this table up to date costs time, so it is granted only to rules that name it.
            if has_job_tags || json.contains("\"table\":\"jobs\"") {
                names.push(JOBS_TABLE);
            }
        }
        Grants { tables: names.into_iter().map(|name| (name.to_owned(), rules.clone())).collect(), ..Grants::default() }
    }

    /// Returns a text that changes when a table that `grants` name gets another source.
    pub(crate) fn fingerprint(&self, grants: &Grants) -> String {
        let mut fingerprint = String::new();
        for (name, _) in &grants.tables {
            match self.watched.iter().find(|watched| watched.table.name() == name) {
                Some(watched) => fingerprint += &watched.fingerprint,
                None if self.published.iter().any(|table| table.name() == name) => fingerprint += name,
                None => {}
            }
        }
        fingerprint
    }

    /// Returns the table `jobs` if a guest reads it and it has no other source, so that the program has to fill it.
    pub fn local_jobs(&self) -> Option<&SharedTable> {
        let is_needed = self.are_local_jobs_read.load(Relaxed) && !self.has_own_jobs_table();
        if is_needed { Some(&self.local_jobs) } else { None }
    }

    /// Gives the empty table `jobs` its columns, by which rules check their names before the table is filled.
    pub fn set_local_job_columns(&self, columns: &[&str]) {
        let columns = columns.iter().map(|&column| column.to_owned()).collect();
        self.local_jobs.replace(TableRows { columns, ..TableRows::default() });
    }

    /// Returns the table in which the built-in guest for alerts lists those that are firing.
    pub fn firing_alerts(&self) -> &SharedTable {
        &self.firing_alerts
    }

    /// Returns the tables whose health the operator is shown.
    pub fn in_use(&self) -> Vec<SharedTable> {
        self.own_tables().chain(self.local_jobs()).cloned().collect()
    }
}

/// Reads a table's file, and starts the thread that follows it.
fn watch_file(name: &str, entry: &ConfigNode, fingerprint: String) -> Result<WatchedTable, ConfigError> {
    let (file, rows) = TableFile::open(&entry.deserialize()?).map_err(|error| entry.key_error(error))?;
    let table = SharedTable::new(name, rows);
    let (watcher, stop) = mpsc::channel();
    let follow = {
        let table = table.clone();
        move || follow_file(file, &table, &stop)
    };
    match std::thread::Builder::new().name("table".into()).spawn(follow) {
        Ok(_) => Ok(WatchedTable { table, fingerprint, _watcher: watcher }),
        Err(error) => Err(ConfigError::new(format!("can't start a thread: {error}"))),
    }
}

/// Gives `table` each new content of `file`, until the other end of `stop` is dropped.
fn follow_file(mut file: TableFile, table: &SharedTable, stop: &Receiver<()>) {
    let mut failures = FailureLog::default();
    let subject = format!("table {}", table.name());
    while stop.recv_timeout(POLL_PERIOD) == Err(RecvTimeoutError::Timeout) {
        match file.poll() {
            Some(Ok(rows)) => {
                table.with_rows(|previous| warn_about_losses(&subject, previous, &rows));
                table.replace(rows);
                failures.report(&subject, None);
            }
            Some(Err(error)) => {
                let failure = format!("keeping the last good table: {error}");
                table.set_failure(Some(failure.clone()));
                failures.report(&subject, Some(failure));
            }
            None => {}
        }
    }
}

/// Warns if a table has lost a column or all of its rows, which silently takes tags from messages.
fn warn_about_losses(subject: &str, previous: &TableRows, next: &TableRows) {
    if next.rows.is_empty() && !previous.rows.is_empty() {
        tracing::warn!("{subject}: it has no rows any more");
        return;
    }
    for column in previous.columns.iter().filter(|column| !next.columns.contains(column)) {
        tracing::warn!("{subject}: it no longer has the column \"{column}\"");
    }
}
