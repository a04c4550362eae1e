//! The SQLite database: one writer, any number of readers, and a sync before each change returns.

mod cc_backend;
mod conditions;
mod jobs;
mod nodes;
mod queue;
mod tags;
mod usage;

use std::path::Path;
use std::sync::Arc;

use ccrt_database::SqliteDatabase;
use rusqlite::Connection;

use self::conditions::{Restriction, Sight};
pub(crate) use self::jobs::{find_jobs, insert_job, update_job};
pub use self::nodes::{NodeRecord, NodeStateRecord, StateCount};
pub(crate) use self::queue::{Task, enqueue, note_change};
pub use self::usage::{Group, UsageOrder, UsageSums};
use crate::{Clusters, Result};
use ccrt_accounts::Principal;

/// The jobs, tags and node states in the database.
pub struct JobDatabase {
    sqlite: Arc<SqliteDatabase>,
    restrictions: Vec<Restriction>,
}

impl JobDatabase {
    /// Opens or creates the file, as [`SqliteDatabase::open`] describes.
    pub fn open(path: &Path) -> Result<Self> {
        let sqlite = SqliteDatabase::open(path, cc_backend::copy_job_tables)?;
        Ok(Self { sqlite: Arc::new(sqlite), restrictions: Vec::new() })
    }

    /// Returns the open file, so that the accounts can share its connections.
    pub fn sqlite(&self) -> Arc<SqliteDatabase> {
        self.sqlite.clone()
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
        self.sqlite.read(work)
    }

    /// All that `work` changes is kept, or after an error nothing.
    pub(crate) fn write<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        self.sqlite.write(work)
    }
}
