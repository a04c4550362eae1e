//! The queries for jobs, tags and node states. Their tables are in `1.sql` of `ccrt_database`.
//!
//! A job's *footprint* is one statistic for each of a few metrics, by which jobs are sorted and filtered. *Staff* are
//! the users and programs that may see all jobs.

mod archive_queue;
mod cc_backend;
mod conditions;
mod job_rows;
mod jobs;
mod nodes;
mod tag_rows;
mod tags;
mod usage;

use std::path::Path;
use std::sync::Arc;

use ccrt_accounts::Principal;
use ccrt_database::{Result, SqliteDatabase};

pub(crate) use self::archive_queue::{ArchiveTask, queue_for_archiving, queue_metadata_update};
use self::conditions::{JobVisibility, RestrictedMetric};
pub(crate) use self::job_rows::{find_jobs, insert_job, update_job};
pub use self::nodes::{NodeStateKind, StateCount};
pub use self::usage::{HistogramBin, UsageGrouping, UsageOrder, UsageSums};
use crate::model::Clusters;

/// A handle for querying and changing the jobs, tags and node states in the server's SQLite file.
pub struct JobDatabase {
    pub(crate) sqlite: Arc<SqliteDatabase>,
    /// The metrics whose footprints only staff may filter and sort by.
    restricted_metrics: Vec<RestrictedMetric>,
}

impl JobDatabase {
    /// Opens or creates the file, as [`SqliteDatabase::open`] describes.
    pub fn open(path: &Path) -> Result<Self> {
        let sqlite = SqliteDatabase::open(path, cc_backend::copy_job_tables)?;
        Ok(Self { sqlite: Arc::new(sqlite), restricted_metrics: Vec::new() })
    }

    /// Returns the open file, so that the accounts can share its connections.
    pub fn sqlite(&self) -> Arc<SqliteDatabase> {
        self.sqlite.clone()
    }

    /// Lets only staff filter and sort by the footprints of the metrics that these clusters restrict.
    pub(crate) fn restrict_metrics(&mut self, clusters: &Clusters) {
        for cluster in &clusters.0 {
            for metric in cluster.sub_clusters.iter().flat_map(|sub_cluster| &sub_cluster.metric_config) {
                if metric.restrict {
                    let restricted = RestrictedMetric { cluster: cluster.name.clone(), metric: metric.name.clone() };
                    self.restricted_metrics.push(restricted);
                }
            }
        }
    }

    fn visibility<'a>(&'a self, principal: &'a Principal) -> JobVisibility<'a> {
        JobVisibility { principal, hidden_metrics: if principal.is_staff() { &[] } else { &self.restricted_metrics } }
    }
}
