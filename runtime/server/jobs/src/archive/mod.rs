//! The job archive in ClusterCockpit's format 3, kept in a folder, in an S3 bucket or in a SQLite file.
//!
//! The archive holds a `cluster.json` for each cluster, and for each finished job a `meta.json` with the [`Job`] and a
//! `data.json` with its series. [`JobArchive`] reads and writes them, wherever its [`ArchiveLocation`] is.

mod backend;
mod bucket;
mod file_backend;
mod file_storage;
mod folder;
mod key;
mod location;
mod meta_json;
mod migration;
pub(crate) mod parquet;
mod series;
mod sqlite_backend;

use std::path::Path;

use ccrt_config::ConfigError;
use ccrt_database::{Result, ServiceError};
use serde::de::IgnoredAny;
use serde_json::value::to_raw_value;

use self::backend::{ArchiveBackend, ClusterFile};
use self::file_backend::FileArchiveBackend;
pub(crate) use self::file_storage::FileStorage;
pub use self::key::ArchiveKey;
pub use self::location::ArchiveLocation;
pub use self::migration::{ArchiveMigration, migrate_file};
pub(crate) use self::series::ArchivedSeries;
use self::sqlite_backend::SqliteArchiveBackend;
use crate::model::{Cluster, Clusters, Job, JobData};

/// The version of the archive's format that is written.
pub const FORMAT_VERSION: u32 = 3;

/// A handle for reading and writing the job archive, which keeps finished jobs with their series.
pub struct JobArchive {
    backend: Box<dyn ArchiveBackend>,
    /// The archive's location as text, for errors.
    name: String,
}

impl JobArchive {
    /// Opens an archive to write to, and creates it if there is none. An older format is an error.
    pub fn open(location: &ArchiveLocation) -> Result<Self> {
        let archive = Self::connect(location)?;
        match archive.version()? {
            Some(FORMAT_VERSION) => {}
            None if archive.backend.job_keys()?.is_empty() => archive.mark_as_current()?,
            _ => {
                let advice = "its format is older than 3; `runtime archive migrate` brings it up to date";
                return Err(ServiceError::unavailable(advice).about(location));
            }
        }
        Ok(archive)
    }

    /// Opens an existing archive to read from. It may have an older format.
    pub fn open_for_reading(location: &ArchiveLocation) -> Result<Self> {
        if location.path().is_some_and(|path| !path.exists()) {
            return Err(ServiceError::Missing(format!("there is no archive at {location}")));
        }
        let archive = Self::connect(location)?;
        // This refuses a later format.
        archive.version()?;
        Ok(archive)
    }

    fn connect(location: &ArchiveLocation) -> Result<Self> {
        let backend: Box<dyn ArchiveBackend> = match location {
            ArchiveLocation::Sqlite(path) => {
                Box::new(SqliteArchiveBackend::open(path).map_err(|error| error.about(location))?)
            }
            ArchiveLocation::Folder(_) | ArchiveLocation::Bucket(_) => {
                Box::new(FileArchiveBackend::new(location.open_file_storage()?))
            }
        };
        Ok(Self { backend, name: location.to_string() })
    }

    /// Returns the version of the archive's format, or `None` if it states none. A later one than ours is an error.
    pub fn version(&self) -> Result<Option<u32>> {
        self.read_version().map_err(|error| error.about(&self.name))
    }

    fn read_version(&self) -> Result<Option<u32>> {
        let Some(text) = self.backend.version()? else { return Ok(None) };
        match text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}').parse::<u32>() {
            Ok(version) if version <= FORMAT_VERSION => Ok(Some(version)),
            Ok(version) => Err(ServiceError::unavailable(format!("it has format {version}, from a later release"))),
            Err(_) => Err(ServiceError::unavailable("version.txt holds no number")),
        }
    }

    /// Records that the archive has the format that is written.
    fn mark_as_current(&self) -> Result<()> {
        self.backend.set_version(&FORMAT_VERSION.to_string())
    }

    /// Reads all clusters of the archive.
    pub fn clusters(&self) -> Result<Clusters> {
        let mut clusters = Vec::new();
        for file in self.backend.cluster_files()? {
            clusters.push(self.parse_cluster(&file)?);
        }
        Ok(Clusters(clusters))
    }

    fn parse_cluster(&self, file: &ClusterFile) -> Result<Cluster> {
        let path = Path::new(&self.name).join(&file.name).join("cluster.json");
        let cluster = Cluster::parse(&path, &file.content).map_err(invalid_cluster)?;
        if cluster.name != file.name {
            let reason = format!("its \"name\" must be that of its folder, {}", file.name);
            return Err(ServiceError::invalid(path.display(), reason));
        }
        Ok(cluster)
    }

    /// Adds or replaces a `cluster.json`, and returns the cluster's name. `origin` is the file's path, for errors.
    pub fn put_cluster(&self, origin: &Path, text: &[u8]) -> Result<String> {
        let name = Cluster::parse(origin, text).map_err(invalid_cluster)?.name;

        // Other programs that read the archive accept only strict JSON, without comments.
        if serde_json::from_slice::<IgnoredAny>(text).is_ok() {
            self.backend.put_cluster(&name, text)?;
        } else {
            let strict_json = Cluster::parse_document(origin, text).map_err(invalid_cluster)?.to_json();
            self.backend.put_cluster(&name, strict_json.as_bytes())?;
        }
        Ok(name)
    }

    /// Validates the clusters that `target` lacks, and copies them there.
    pub fn copy_clusters(&self, target: &Self) -> Result<()> {
        let present = target.backend.cluster_files()?;
        for file in self.backend.cluster_files()? {
            if present.iter().all(|other| other.name != file.name) {
                self.parse_cluster(&file)?;
                target.backend.put_cluster(&file.name, &file.content)?;
            }
        }
        Ok(())
    }

    /// Returns the sorted keys of all archived jobs.
    pub fn keys(&self) -> Result<Vec<ArchiveKey>> {
        let mut keys = self.backend.job_keys()?;
        keys.sort_unstable();
        Ok(keys)
    }

    /// Returns the content of a job's `meta.json`.
    pub(crate) fn meta_json(&self, key: &ArchiveKey) -> Result<Vec<u8>> {
        self.backend.meta_json(key)?.ok_or_else(|| ServiceError::Missing(format!("the archive has no job {key}")))
    }

    /// Returns a job's `data.json`, not yet parsed.
    pub(crate) fn series(&self, key: &ArchiveKey) -> Result<ArchivedSeries> {
        self.backend.series(key)?.ok_or_else(|| ServiceError::Missing(format!("the archive has no data for {key}")))
    }

    /// Reads a job from its `meta.json`, and checks that the job is stored under its own key.
    pub fn job(&self, key: &ArchiveKey) -> Result<Job> {
        let job = Job::from_archive(&self.meta_json(key)?).map_err(|error| error.about("meta.json"))?;
        let own_key = ArchiveKey::of(&job)?;
        if own_key != *key {
            return Err(ServiceError::invalid("meta.json", format!("this job belongs in {own_key}")));
        }
        Ok(job)
    }

    /// Reads both files of a job, and checks them against each other and against the job's cluster.
    pub fn validate(&self, key: &ArchiveKey, clusters: &Clusters) -> Result<()> {
        let job = self.job(key)?;
        clusters.sub_cluster_of_job(&job).map_err(|error| error.about("meta.json"))?;
        self.series(key)?.validate(&job)
    }

    /// Writes the files of a job that was archived elsewhere, and brings its `meta.json` to the current format.
    pub(crate) fn put_job_files(&self, key: &ArchiveKey, meta_json: &[u8], series: &ArchivedSeries) -> Result<()> {
        let migrated = meta_json::migrate(meta_json)?;
        self.backend.put_job(key, migrated.as_deref().unwrap_or(meta_json), Some(series))
    }

    /// Writes a job with its series. The job's id in the database isn't archived.
    pub(crate) fn put_job(&self, job: &Job, data: &JobData) -> Result<()> {
        let meta_json = serde_json::to_vec(&Job { id: 0, ..job.clone() })?;
        self.backend.put_job(&ArchiveKey::of(job)?, &meta_json, Some(&ArchivedSeries::encode(data)?))
    }

    /// Replaces an archived job's tags and metadata, and keeps all else that its `meta.json` has.
    pub(crate) fn update_tags_and_metadata(&self, job: &Job) -> Result<()> {
        let key = ArchiveKey::of(job)?;
        let mut fields = meta_json::parse_fields(&self.meta_json(&key)?)?;
        fields.insert("tags".into(), to_raw_value(&job.tags)?);
        fields.insert("metaData".into(), to_raw_value(&job.meta_data)?);
        let new_series = None;
        self.backend.put_job(&key, &serde_json::to_vec(&fields)?, new_series)
    }

    pub(crate) fn delete_job(&self, key: &ArchiveKey) -> Result<()> {
        self.backend.delete_job(key)
    }
}

fn invalid_cluster(error: ConfigError) -> ServiceError {
    ServiceError::Invalid(error.to_string())
}
