//! The SQLite database: one writer, any number of readers, and a sync before each change returns.

mod conditions;
mod jobs;
mod nodes;
mod queue;
mod reference;
mod sessions;
mod settings;
mod sql;
mod tags;
mod usage;
mod users;

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use ccrt_system::files::{about, make_folder};
use ccrt_system::lock;
use rusqlite::{Connection, TransactionBehavior};

use self::conditions::{Restriction, Sight};
pub(crate) use self::jobs::{find_jobs, insert_job, update_job};
pub use self::nodes::{NodeRecord, NodeStateRecord, StateCount};
pub(crate) use self::queue::{Task, enqueue, note_change};
pub use self::sessions::LoginSession;
pub(crate) use self::sql::{Sql, rows};
pub use self::usage::{Group, UsageOrder, UsageSums};
pub use self::users::{Source, User, UserChange};
use crate::{Clusters, JobError, Principal, Result};

/// `ccrt` in ASCII.
const APPLICATION_ID: i64 = 0x6363_7274;

/// Each brings the database to the format of its position, counted from 1.
const MIGRATIONS: &[&str] = &[include_str!("1.sql")];

/// How long a change waits for another process's.
const PATIENCE: Duration = Duration::from_secs(30);

/// Jobs, tags, users and node states.
pub struct JobDatabase {
    path: PathBuf,
    writer: Mutex<Connection>,
    readers: Mutex<Vec<Connection>>,
    restrictions: Vec<Restriction>,
}

impl JobDatabase {
    /// Opens or makes the file, and brings it to the current format.
    ///
    /// If it is cc-backend's, it stays as it is. Ours is then beside it, and starts as its copy.
    pub fn open(path: &Path) -> Result<Self> {
        let theirs = Some(path).filter(|path| reference::is_theirs(path));
        let path = theirs.map_or(path.to_owned(), |path| path.with_extension("ccrt.db"));
        path.parent().map_or(Ok(()), make_folder)?;
        if !path.exists() {
            // It holds the hashes of passwords. Closing a file that SQLite has open would drop its locks.
            File::options().append(true).create(true).mode(0o600).open(&path).map_err(about(&path))?;
        }
        let opened = connect(&path).and_then(|mut writer| migrate(&mut writer, theirs).map(|()| writer));
        Ok(Self {
            writer: opened.map_err(|error| error.about(path.display()))?.into(),
            readers: Mutex::default(),
            restrictions: Vec::new(),
            path,
        })
    }

    /// Lets only staff filter and sort by the footprints of restricted metrics.
    pub(crate) fn restricted_by(self, clusters: &Clusters) -> Self {
        let mut restrictions = Vec::new();
        for cluster in &clusters.0 {
            let metrics = cluster.sub_clusters.iter().flat_map(|part| &part.metric_config);
            restrictions.extend(metrics.filter(|one| one.restrict).map(|one| (cluster.name.clone(), one.name.clone())));
        }
        Self { restrictions, ..self }
    }

    fn sight<'a>(&'a self, viewer: &'a Principal) -> Sight<'a> {
        Sight { viewer, hidden: if viewer.is_staff() { &[] } else { &self.restrictions } }
    }

    /// All that `work` reads is from one moment.
    fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let idle = lock(&self.readers).pop();
        let mut reader = idle.map_or_else(|| connect(&self.path), Ok)?;
        let result = work(&*reader.transaction()?);
        lock(&self.readers).push(reader);
        result
    }

    /// All that `work` changes is kept, or after an error nothing.
    pub(crate) fn write<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let mut writer = lock(&self.writer);
        let transaction = writer.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let result = work(&transaction)?;
        Ok(transaction.commit().map(|()| result)?)
    }
}

pub(crate) fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(PATIENCE)?;
    connection.set_prepared_statement_cache_capacity(128);
    connection.execute_batch("PRAGMA foreign_keys = ON; PRAGMA synchronous = FULL; PRAGMA cache_size = -32768")?;
    Ok(connection)
}

fn migrate(connection: &mut Connection, theirs: Option<&Path>) -> Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let number = |query| transaction.query_one(query, [], |row| row.get::<_, i64>(0));
    let format = number("PRAGMA user_version")?;
    let current = MIGRATIONS.len() as i64;
    if number("PRAGMA application_id")? != APPLICATION_ID && number("SELECT count(*) FROM sqlite_schema")? > 0 {
        return Err(JobError::unavailable("this is another program's database"));
    } else if !(0..=current).contains(&format) {
        return Err(JobError::unavailable(format!("it has format {format}, from a later release")));
    } else if format < current {
        for migration in MIGRATIONS[format as usize..].iter() {
            transaction.execute_batch(migration)?;
        }
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", current)?;
    }
    if let Some(theirs) = theirs.filter(|_| format == 0) {
        reference::import(theirs, &transaction).map_err(|error| error.about(theirs.display()))?;
    }
    transaction.commit()?;
    Ok(connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 67108864")?)
}
