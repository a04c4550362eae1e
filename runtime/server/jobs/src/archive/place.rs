//! Where an archive is.

use std::path::{Path, PathBuf};

use ccrt_config::{ConfigError, ObjectReader, choose};

use super::bucket::{Bucket, BucketOptions};
use super::folder::Folder;
use super::tree::Objects;
use crate::{Result, ServiceError};

/// Where an archive is.
#[derive(Clone, Debug)]
pub enum ArchiveLocation {
    /// In a folder.
    Folder(PathBuf),
    /// In a bucket of S3.
    Bucket(Box<BucketOptions>),
    /// In a SQLite file.
    Sqlite(PathBuf),
}

impl ArchiveLocation {
    /// Reads `kind`, and the keys of that kind. A folder needs a `path` unless there is a default.
    pub(crate) fn read(options: &mut ObjectReader<'_>, default: Option<&Path>) -> Result<Self, ConfigError> {
        type Reader = fn(&mut ObjectReader<'_>) -> Result<ArchiveLocation, ConfigError>;
        let kinds: [(_, Option<Reader>); 3] = [
            ("file", None),
            ("s3", Some(|options| BucketOptions::read(options).map(Box::new).map(Self::Bucket))),
            ("sqlite", Some(|options| options.required("db-path").map(Self::Sqlite))),
        ];
        let kind = options
            .given("kind")
            .map(|node| choose("kind", &node.get::<String>()?, &kinds).map_err(|why| node.problem(why)));
        match (kind.transpose()?.copied().flatten(), default) {
            (Some(read), _) => read(options),
            (None, Some(default)) => Ok(Self::Folder(options.optional("path")?.unwrap_or(default.into()))),
            (None, None) => options.required("path").map(Self::Folder),
        }
    }

    /// A folder, or else a SQLite file.
    pub fn at(path: &Path) -> Self {
        if path.is_file() { Self::Sqlite(path.into()) } else { Self::Folder(path.into()) }
    }

    /// Where it is on this machine, if it is.
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Folder(path) | Self::Sqlite(path) => Some(path),
            Self::Bucket(_) => None,
        }
    }

    /// Whether both are one archive, by whatever path.
    pub fn is(&self, other: &Self) -> bool {
        let real =
            |place: &Self| place.path().map(|path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok());
        self.to_string() == other.to_string() || real(self).is_some_and(|path| real(other) == Some(path))
    }

    pub(crate) fn objects(&self) -> Result<Box<dyn Objects>> {
        match self {
            Self::Folder(path) => Ok(Box::new(Folder(path.clone()))),
            Self::Bucket(options) => Ok(Box::new(Bucket::connect(options)?)),
            Self::Sqlite(_) => Err(ServiceError::invalid(self, "files can go only to a folder or a bucket")),
        }
    }
}

impl std::fmt::Display for ArchiveLocation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Folder(path) | Self::Sqlite(path) => path.display().fmt(f),
            Self::Bucket(options) => options.fmt(f),
        }
    }
}
