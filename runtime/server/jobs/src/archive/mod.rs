//! The job archive, in ClusterCockpit's format 3: in a folder, a bucket or a SQLite file.

mod bucket;
mod folder;
mod migrate;
pub(crate) mod parquet;
mod place;
mod sqlite;
mod tree;
mod validate;

use std::collections::BTreeMap;
use std::io::{BufWriter, Read, Write};
use std::path::Path;

use flate2::Compression;
use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;
use serde_json::value::RawValue;

pub use self::migrate::{ArchiveMigration, migrate_file};
pub use self::place::ArchiveLocation;
pub(crate) use self::tree::Objects;
use crate::{Cluster, Clusters, Job, JobData, Result, ServiceError, check_name, json};

/// The format that is written.
pub const VERSION: u32 = 3;

/// Longer data is compressed.
const MAX_PLAIN_BYTES: usize = 2000;

const MAX_DATA_BYTES: u64 = 2 << 30;

/// What tells one archived job from another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ArchiveKey {
    cluster: String,
    job_id: i64,
    start_time: i64,
}

/// A job's series, as they are stored.
pub(crate) struct Data {
    bytes: Vec<u8>,
    is_compressed: bool,
}

/// Where an archive's bytes are.
trait Backend: Send + Sync {
    fn version(&self) -> Result<Option<String>>;
    fn set_version(&self, version: &str) -> Result<()>;
    /// Each name, with its `cluster.json`.
    fn clusters(&self) -> Result<Vec<(String, Vec<u8>)>>;
    fn put_cluster(&self, name: &str, text: &[u8]) -> Result<()>;
    fn keys(&self) -> Result<Vec<ArchiveKey>>;
    fn meta(&self, key: &ArchiveKey) -> Result<Option<Vec<u8>>>;
    fn data(&self, key: &ArchiveKey) -> Result<Option<Data>>;
    /// After a crash the job is whole or absent. Without `data`, it keeps what it has.
    fn put(&self, key: &ArchiveKey, meta: &[u8], data: Option<&Data>) -> Result<()>;
    fn delete(&self, key: &ArchiveKey) -> Result<()>;
}

/// An open archive.
pub struct JobArchive {
    backend: Box<dyn Backend>,
    name: String,
}

impl ArchiveKey {
    /// A job's key, provided that its cluster can be a folder.
    pub fn of(job: &Job) -> Result<Self> {
        check_name("cluster", &job.cluster)?;
        Ok(Self { cluster: job.cluster.clone(), job_id: job.job_id, start_time: job.start_time })
    }

    /// The job's cluster.
    pub fn cluster(&self) -> &str {
        &self.cluster
    }
}

/// Its folder.
impl std::fmt::Display for ArchiveKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}/{:03}/{}", self.cluster, self.job_id / 1000, self.job_id % 1000, self.start_time)
    }
}

impl Data {
    /// From JSON, or from the same in gzip's format.
    pub(crate) fn new(bytes: Vec<u8>) -> Result<Self> {
        let data = Self { is_compressed: bytes.starts_with(&[0x1f, 0x8b]), bytes };
        if data.bytes.len() > MAX_PLAIN_BYTES { data.compressed() } else { Ok(data) }
    }

    /// A large job's JSON is never in memory whole.
    fn of(data: &JobData) -> Result<Self> {
        if crate::model::count_values(data) <= MAX_PLAIN_BYTES {
            return Self::new(serde_json::to_vec(data)?);
        }
        let mut writer = BufWriter::new(GzEncoder::new(Vec::new(), Compression::default()));
        serde_json::to_writer(&mut writer, data)?;
        Ok(Self { bytes: writer.into_inner().map_err(std::io::Error::from)?.finish()?, is_compressed: true })
    }

    fn compressed(self) -> Result<Self> {
        if self.is_compressed {
            return Ok(self);
        }
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(&self.bytes)?;
        Ok(Self { bytes: encoder.finish()?, is_compressed: true })
    }

    /// Reads only the metrics that are wanted.
    pub(crate) fn parse(&self, is_wanted: impl Fn(&str) -> bool) -> Result<JobData> {
        let mut expanded = Vec::new();
        if self.is_compressed {
            MultiGzDecoder::new(&self.bytes[..]).take(MAX_DATA_BYTES).read_to_end(&mut expanded)?;
        }
        let text = json::strip_byte_order_mark(if self.is_compressed { &expanded } else { &self.bytes });
        let all: BTreeMap<String, &RawValue> = serde_json::from_slice(text)?;
        // The schema allows a list of file systems, which stays in the file.
        let metrics = all.into_iter().filter(|(name, text)| is_wanted(name) && !text.get().starts_with('['));
        let parse = |(name, text): (String, &RawValue)| match serde_json::from_str(text.get()) {
            Ok(scopes) => Ok((name, scopes)),
            Err(error) => Err(ServiceError::from(error).about(name)),
        };
        metrics.map(parse).collect()
    }
}

impl JobArchive {
    /// Opens an archive to write to, and makes it if there is none.
    pub fn open(place: &ArchiveLocation) -> Result<Self> {
        let archive = Self::connect(place)?;
        match archive.version()? {
            Some(VERSION) => {}
            None if archive.backend.keys()?.is_empty() => archive.backend.set_version(&VERSION.to_string())?,
            _ => {
                let advice = "its format is older than 3; `runtime archive migrate` brings it up to date";
                return Err(ServiceError::unavailable(advice).about(place));
            }
        }
        Ok(archive)
    }

    /// Opens an archive to read, which may have an older format.
    pub fn inspect(place: &ArchiveLocation) -> Result<Self> {
        if place.path().is_some_and(|path| !path.exists()) {
            return Err(ServiceError::Missing(format!("there is no archive at {place}")));
        }
        let archive = Self::connect(place)?;
        archive.version().map(|_| archive)
    }

    fn connect(place: &ArchiveLocation) -> Result<Self> {
        let backend: Box<dyn Backend> = match place {
            ArchiveLocation::Sqlite(path) => Box::new(sqlite::Sqlite::open(path).map_err(|error| error.about(place))?),
            _ => Box::new(tree::Tree(place.objects()?)),
        };
        Ok(Self { backend, name: place.to_string() })
    }

    /// Its format, if it says. A later one is an error.
    pub fn version(&self) -> Result<Option<u32>> {
        let parse = |text: String| match text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}').parse() {
            Ok(version @ ..=VERSION) => Ok(version),
            Ok(version) => Err(ServiceError::unavailable(format!("it has format {version}, from a later release"))),
            Err(_) => Err(ServiceError::unavailable("version.txt holds no number")),
        };
        self.backend.version().and_then(|text| text.map(parse).transpose()).map_err(|error| error.about(&self.name))
    }

    /// Its clusters.
    pub fn clusters(&self) -> Result<Clusters> {
        let parse = |(name, text): (String, Vec<u8>)| self.parse_cluster(&name, &text);
        self.backend.clusters()?.into_iter().map(parse).collect::<Result<_>>().map(Clusters)
    }

    fn parse_cluster(&self, name: &str, text: &[u8]) -> Result<Cluster> {
        let path = Path::new(&self.name).join(name).join("cluster.json");
        let cluster = Cluster::parse(&path, text).map_err(|problem| ServiceError::Invalid(problem.to_string()))?;
        if cluster.name != name {
            return Err(ServiceError::invalid(
                path.display(),
                format!("its \"name\" must be that of its folder, {name}"),
            ));
        }
        Ok(cluster)
    }

    /// Adds or replaces a `cluster.json`, which came from `origin`. Returns the cluster's name.
    pub fn put_cluster(&self, origin: &Path, text: &[u8]) -> Result<String> {
        let invalid = |problem: ccrt_config::ConfigError| ServiceError::Invalid(problem.to_string());
        let name = Cluster::parse(origin, text).map_err(invalid)?.name;
        // The archive's other readers take no comments.
        let strict = match serde_json::from_slice::<serde::de::IgnoredAny>(text) {
            Ok(_) => text.to_owned(),
            Err(_) => Cluster::document(origin, text).map_err(invalid)?.to_json().into_bytes(),
        };
        self.backend.put_cluster(&name, &strict).map(|()| name)
    }

    /// Copies the clusters that `target` lacks.
    pub fn copy_clusters(&self, target: &Self) -> Result<()> {
        let present = target.backend.clusters()?;
        let mut new = self.backend.clusters()?;
        new.retain(|(name, _)| present.iter().all(|(other, _)| other != name));
        new.iter().try_for_each(|(name, text)| {
            self.parse_cluster(name, text).and_then(|_| target.backend.put_cluster(name, text))
        })
    }

    /// All its jobs, in order.
    pub fn keys(&self) -> Result<Vec<ArchiveKey>> {
        let mut keys = self.backend.keys()?;
        keys.sort_unstable();
        Ok(keys)
    }

    pub(crate) fn meta(&self, key: &ArchiveKey) -> Result<Vec<u8>> {
        self.backend.meta(key)?.ok_or_else(|| ServiceError::Missing(format!("the archive has no job {key}")))
    }

    pub(crate) fn data(&self, key: &ArchiveKey) -> Result<Data> {
        self.backend.data(key)?.ok_or_else(|| ServiceError::Missing(format!("the archive has no data for {key}")))
    }

    /// A job, as it was archived.
    pub fn job(&self, key: &ArchiveKey) -> Result<Job> {
        let job = Job::from_archive(&self.meta(key)?).map_err(|error| error.about("meta.json"))?;
        match ArchiveKey::of(&job)? {
            own if own == *key => Ok(job),
            own => Err(ServiceError::invalid("meta.json", format!("this job belongs in {own}"))),
        }
    }

    /// Writes a job, in the current format.
    pub(crate) fn put(&self, key: &ArchiveKey, meta: &[u8], data: Option<&Data>) -> Result<()> {
        self.backend.put(key, migrate::migrate(meta)?.as_deref().unwrap_or(meta), data)
    }

    pub(crate) fn store(&self, job: &Job, data: &JobData) -> Result<()> {
        let meta = serde_json::to_vec(&Job { id: 0, ..job.clone() })?;
        self.backend.put(&ArchiveKey::of(job)?, &meta, Some(&Data::of(data)?))
    }

    /// Brings a job's tags and metadata up to date, and keeps all else that its `meta.json` has.
    pub(crate) fn update(&self, job: &Job) -> Result<()> {
        let key = ArchiveKey::of(job)?;
        let mut meta = migrate::fields(&self.meta(&key)?)?;
        meta.insert("tags".into(), serde_json::value::to_raw_value(&job.tags)?);
        meta.insert("metaData".into(), serde_json::value::to_raw_value(&job.meta_data)?);
        self.backend.put(&key, &serde_json::to_vec(&meta)?, None)
    }

    pub(crate) fn delete(&self, key: &ArchiveKey) -> Result<()> {
        self.backend.delete(key)
    }
}
