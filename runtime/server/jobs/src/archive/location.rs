//! The location of an archive, and the keys that configure one.
//!
//! A *retention* is the periodic deletion, copying or moving of old jobs or node states. Its *target* receives the
//! copies.

use std::fmt;
use std::path::{Path, PathBuf};

use ccrt_config::{ConfigError, FilePath, NonEmpty, ObjectReader};
use ccrt_database::{Result, ServiceError};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

use super::bucket::{BucketOptions, BucketStorage, RawBucketConfig};
use super::file_storage::FileStorage;
use super::folder::FolderStorage;
use crate::kind_schema::schema_by_kind;

/// The place where an archive, or the target of a retention, is kept.
#[derive(Clone, Debug)]
pub enum ArchiveLocation {
    /// A folder of this machine.
    Folder(PathBuf),
    /// A bucket of S3.
    Bucket(Box<BucketOptions>),
    /// A SQLite file.
    Sqlite(PathBuf),
}

/// The option `kind` of an archive, as written in the configuration file. It decides which other options apply.
#[derive(Deserialize)]
struct RawArchiveKindConfig {
    /// The kind of storage. Without it, the archive is a folder.
    #[serde(default)]
    kind: NonEmpty<ArchiveKind>,
}

/// The kind of storage that holds an archive, as the option `kind` names it.
#[derive(Deserialize)]
#[serde(rename = "kind", rename_all = "lowercase")]
enum ArchiveKind {
    File,
    S3,
    Sqlite,
}

/// The options of a job archive in a folder, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawFolderArchiveConfig {
    /// The archive's folder. The default for the server's own archive is `./var/job-archive`.
    path: Option<FilePath>,
}

/// The options of a job archive in a SQLite file, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct RawSqliteArchiveConfig {
    /// The archive's file.
    db_path: FilePath,
}

impl ArchiveLocation {
    /// Returns the schema of the keys that [`read`](Self::read) reads.
    pub(crate) fn schema(generator: &mut SchemaGenerator) -> Schema {
        schema_by_kind(vec![
            ("file", generator.subschema_for::<RawFolderArchiveConfig>()),
            ("s3", generator.subschema_for::<RawBucketConfig>()),
            ("sqlite", generator.subschema_for::<RawSqliteArchiveConfig>()),
        ])
    }

    /// Reads `kind`, and the keys of that kind. A folder needs a `path` unless there is a `default_folder`.
    pub(crate) fn read(object: &mut ObjectReader<'_>, default_folder: Option<&Path>) -> Result<Self, ConfigError> {
        let kind = object.read::<RawArchiveKindConfig>()?.kind.0;
        match kind.unwrap_or(ArchiveKind::File) {
            ArchiveKind::File => match (object.read::<RawFolderArchiveConfig>()?.path, default_folder) {
                (Some(FilePath(path)), _) => Ok(Self::Folder(path)),
                (None, Some(default)) => Ok(Self::Folder(default.into())),
                (None, None) => Err(object.node().error("the key \"path\" is missing")),
            },
            ArchiveKind::S3 => Ok(Self::Bucket(Box::new(BucketOptions::new(object.read()?)?))),
            ArchiveKind::Sqlite => Ok(Self::Sqlite(object.read::<RawSqliteArchiveConfig>()?.db_path.0)),
        }
    }

    /// Returns the location for a path: a SQLite file if the path is an existing file, and otherwise a folder.
    pub fn from_path(path: &Path) -> Self {
        if path.is_file() { Self::Sqlite(path.into()) } else { Self::Folder(path.into()) }
    }

    /// Returns the path on this machine, or `None` for a bucket.
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Folder(path) | Self::Sqlite(path) => Some(path),
            Self::Bucket(_) => None,
        }
    }

    /// Returns whether both locations are the same archive, even if their paths are spelled differently.
    pub fn is_same_archive(&self, other: &Self) -> bool {
        if self.to_string() == other.to_string() {
            return true;
        }
        match (self.path(), other.path()) {
            (Some(own_path), Some(other_path)) => resolve_path(own_path) == resolve_path(other_path),
            _ => false,
        }
    }

    /// Opens the location as a tree of files, which a SQLite archive isn't.
    pub(crate) fn open_file_storage(&self) -> Result<Box<dyn FileStorage>> {
        match self {
            Self::Folder(path) => Ok(Box::new(FolderStorage::new(path))),
            Self::Bucket(options) => Ok(Box::new(BucketStorage::new(options)?)),
            Self::Sqlite(_) => Err(ServiceError::invalid(self, "files can go only to a folder or a bucket")),
        }
    }
}

/// Returns the absolute form of a path, with its links resolved if it exists.
fn resolve_path(path: &Path) -> Option<PathBuf> {
    path.canonicalize().or_else(|_| std::path::absolute(path)).ok()
}

impl fmt::Display for ArchiveLocation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) | Self::Sqlite(path) => path.display().fmt(formatter),
            Self::Bucket(options) => options.fmt(formatter),
        }
    }
}
