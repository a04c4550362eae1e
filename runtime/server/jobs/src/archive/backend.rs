//! The trait for the ways of keeping an archive: as a tree of files, or in SQLite.

use ccrt_database::Result;

use super::key::ArchiveKey;
use super::series::ArchivedSeries;

/// A cluster's `cluster.json` as an [`ArchiveBackend`] returns it, for the caller to parse or to copy unchanged.
pub(super) struct ClusterFile {
    /// The name of the cluster under which the file is stored.
    pub(super) name: String,
    pub(super) content: Vec<u8>,
}

/// The storage behind a job archive, so that the same code can use a tree of files or a SQLite file.
///
/// It keeps bytes without parsing them.
///
/// A read returns `None` for what isn't there.
pub(super) trait ArchiveBackend: Send + Sync {
    /// Returns the text that states the version of the archive's format.
    fn version(&self) -> Result<Option<String>>;

    fn set_version(&self, version: &str) -> Result<()>;

    /// Returns the file of each cluster, sorted by name.
    fn cluster_files(&self) -> Result<Vec<ClusterFile>>;

    fn put_cluster(&self, name: &str, content: &[u8]) -> Result<()>;

    /// Returns the keys of all jobs, in any order.
    fn job_keys(&self) -> Result<Vec<ArchiveKey>>;

    fn meta_json(&self, key: &ArchiveKey) -> Result<Option<Vec<u8>>>;

    fn series(&self, key: &ArchiveKey) -> Result<Option<ArchivedSeries>>;

    /// Writes a job so that it is whole or absent after a crash. Without `series`, its stored series stay.
    fn put_job(&self, key: &ArchiveKey, meta_json: &[u8], series: Option<&ArchivedSeries>) -> Result<()>;

    /// Deletes a job. A job that isn't there is no error.
    fn delete_job(&self, key: &ArchiveKey) -> Result<()>;
}
