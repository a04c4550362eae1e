//! The trait that lets a folder and an S3 bucket hold the same tree of files.

use ccrt_database::Result;

/// A place where the job archive and Parquet exports keep their files: a local folder or an S3 bucket.
///
/// Files are read and written whole. Each path is relative to the root, and has slashes between its names.
pub(crate) trait FileStorage: Send + Sync {
    /// Returns a file's content, or `None` if there is no such file.
    fn read(&self, path: &str) -> Result<Option<Vec<u8>>>;

    /// Creates or replaces a file atomically. The file is durable when the call returns.
    fn write(&self, path: &str, content: &[u8]) -> Result<()>;

    /// Deletes a file. A file that isn't there is no error.
    fn delete(&self, path: &str) -> Result<()>;

    /// Returns the names of the folders at the root. The names of files there may be among them.
    fn top_level_names(&self) -> Result<Vec<String>>;

    /// Returns the paths of all files that have this name.
    fn find_files(&self, file_name: &str) -> Result<Vec<String>>;
}
