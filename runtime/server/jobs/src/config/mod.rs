//! Reads the job service's part of the server's configuration, which has the keys of cc-backend's.
//!
//! cc-backend is ClusterCockpit's server, which this one can replace. A *retention* is the periodic deletion, copying
//! or moving of old jobs or node states. A job's *footprint* is one statistic for each of a few metrics, by which jobs
//! are sorted and filtered.

mod retention;
mod sources;

use std::path::{Path, PathBuf};
use std::time::Duration;

use ccrt_config::{
    ConfigError, ConfigNode, CountOrDefault, DurationOrDefault, FilePath, GoDuration, ObjectReader, resolve_section,
    schema,
};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

pub(crate) use self::retention::{RetentionConfig, RetentionFormat, RetentionPolicy};
use self::sources::RawMetricSourceListConfig;
use crate::archive::ArchiveLocation;
use crate::sources::ConfiguredSources;

const DEFAULT_DATABASE: &str = "./var/job.db";
const DEFAULT_ARCHIVE: &str = "./var/job-archive";
const DEFAULT_SHORT_JOB_SECONDS: usize = 300;
const DEFAULT_ARCHIVE_DELAY: Duration = Duration::from_secs(5);
const DEFAULT_ARCHIVE_RETRY_DELAY: Duration = Duration::from_secs(5);
const DEFAULT_FOOTPRINT_INTERVAL: Duration = Duration::from_secs(600);

/// The checked settings of a [`JobService`](crate::JobService), with defaults applied. Reading them opens nothing.
#[derive(Clone)]
pub struct JobServiceConfig {
    /// The path of the database's file.
    pub database: PathBuf,
    /// The location of the job archive.
    pub archive: ArchiveLocation,
    /// The duration below which a job counts as short in statistics.
    pub short_job_seconds: i64,
    /// The time from a job's end to its archiving, in which its last samples may arrive.
    pub(crate) archive_delay: Duration,
    /// The pause after the first failure to archive a job. Each further pause is twice as long.
    pub(crate) archive_retry_delay: Duration,
    pub(crate) sources: ConfiguredSources,
    pub(crate) job_retention: RetentionConfig,
    pub(crate) node_retention: RetentionConfig,
    /// The time between two updates of the running jobs' footprints, and between two checks of their walltime.
    pub(crate) footprint_interval: Duration,
    /// The time by which a job may exceed its walltime before it counts as failed. `None` means no limit.
    pub(crate) walltime_grace_seconds: Option<i64>,
}

/// The job service's top-level options, as written in the server's configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct RawJobServiceTopConfig {
    /// The job archive and its retention, or the name of a file with them.
    #[serde(default)]
    #[schemars(schema_with = "archive_schema")]
    archive: Option<ConfigNode>,
    /// The file that holds `archive`.
    #[serde(default)]
    #[schemars(schema_with = "archive_schema")]
    archive_file: Option<ConfigNode>,
    /// The intervals of periodic tasks, or the name of a file with them.
    #[serde(default)]
    #[schemars(schema_with = "cron_schema")]
    cron: Option<ConfigNode>,
    /// The file that holds `cron`.
    #[serde(default)]
    #[schemars(schema_with = "cron_schema")]
    cron_file: Option<ConfigNode>,
    #[serde(rename = "$flatten_sources")]
    #[schemars(flatten)]
    sources: RawMetricSourceListConfig,
}

/// The job service's options in the section `main`, as written in the server's configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct RawJobServiceMainConfig {
    /// The SQLite file for jobs and users, which is created or migrated at the start. The default is `./var/job.db`.
    db: Option<FilePath>,
    /// A job counts as short in statistics if it runs for fewer seconds than this. The default is 300.
    #[serde(default)]
    short_running_jobs_duration: CountOrDefault,
    /// The retention of node states. By default they are deleted after 24 hours. Each node keeps its latest state.
    #[serde(default)]
    #[schemars(schema_with = "RetentionConfig::schema")]
    nodestate_retention: Option<ConfigNode>,
    /// After so many seconds beyond its walltime, a job counts as failed. The default 0 turns that off.
    #[serde(default)]
    stop_jobs_exceeding_walltime: usize,
}

/// The options of the section `archive` other than its location, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct RawArchiveSectionConfig {
    /// The retention of old jobs. By default they stay.
    #[serde(default)]
    #[schemars(schema_with = "RetentionConfig::schema")]
    retention: Option<ConfigNode>,
    /// The time from a job's end to its archiving, in which its last samples may arrive. The default is 5 seconds.
    delay: Option<GoDuration>,
    /// The first pause after a failure to archive a job. It doubles each time, up to an hour. The default is 5 seconds.
    #[serde(default)]
    retry_interval: DurationOrDefault,
    /// A key of cc-backend's that has no effect, because series are compressed at once.
    #[serde(rename = "compression")]
    _compression: Option<usize>,
}

/// The intervals of periodic tasks, as written in the section `cron` of the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct RawCronSectionConfig {
    /// The interval at which running jobs get their footprints and their walltime is checked. The default is `10m`.
    #[serde(default)]
    footprint_worker: DurationOrDefault,
    /// A key of cc-backend's that has no effect, because a job is listed as soon as it starts.
    #[serde(default, rename = "commit-job-worker")]
    _commit_job_worker: DurationOrDefault,
    /// A key of cc-backend's that has no effect, because each query computes the durations of running jobs.
    #[serde(default, rename = "duration-worker")]
    _duration_worker: DurationOrDefault,
}

fn archive_schema(generator: &mut SchemaGenerator) -> Schema {
    let groups = [ArchiveLocation::schema(generator), generator.subschema_for::<RawArchiveSectionConfig>()];
    schema::inline_or_file(schema::all_of(groups))
}

fn cron_schema(generator: &mut SchemaGenerator) -> Schema {
    schema::inline_or_file(generator.subschema_for::<RawCronSectionConfig>())
}

impl JobServiceConfig {
    /// Reads the [`RawJobServiceTopConfig`] of `top` and the [`RawJobServiceMainConfig`] of `main`.
    ///
    /// The caller must call `finish` on both readers.
    pub fn read(top: &mut ObjectReader<'_>, main: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let top_keys: RawJobServiceTopConfig = top.read()?;
        let archive_section =
            resolve_section(top.node(), "archive", top_keys.archive.as_ref(), top_keys.archive_file.as_ref())?;
        let cron_section = resolve_section(top.node(), "cron", top_keys.cron.as_ref(), top_keys.cron_file.as_ref())?;

        let mut archive_object = archive_section.object_reader()?;
        let archive = ArchiveLocation::read(&mut archive_object, Some(Path::new(DEFAULT_ARCHIVE)))?;
        let archive_keys: RawArchiveSectionConfig = archive_object.read()?;
        let main_keys: RawJobServiceMainConfig = main.read()?;
        let sources = top_keys.sources.into_sources()?;

        let job_retention = archive_keys.retention.unwrap_or_else(|| archive_section.empty_object());
        let job_retention = RetentionConfig::read_for_jobs(&job_retention, &archive)?;
        let node_retention = main_keys.nodestate_retention.unwrap_or_else(|| main.node().empty_object());
        let node_retention = RetentionConfig::read_for_node_states(&node_retention)?;

        archive_object.finish();
        let cron_keys: RawCronSectionConfig = cron_section.deserialize()?;

        let walltime_grace_seconds = match main_keys.stop_jobs_exceeding_walltime {
            0 => None,
            seconds => Some(saturating_i64(seconds)),
        };
        Ok(Self {
            database: main_keys.db.map_or(DEFAULT_DATABASE.into(), |FilePath(path)| path),
            archive,
            short_job_seconds: saturating_i64(main_keys.short_running_jobs_duration.or(DEFAULT_SHORT_JOB_SECONDS)),
            archive_delay: archive_keys.delay.map_or(DEFAULT_ARCHIVE_DELAY, |GoDuration(delay)| delay),
            archive_retry_delay: archive_keys.retry_interval.or(DEFAULT_ARCHIVE_RETRY_DELAY),
            sources,
            job_retention,
            node_retention,
            footprint_interval: cron_keys.footprint_worker.or(DEFAULT_FOOTPRINT_INTERVAL),
            walltime_grace_seconds,
        })
    }
}

fn saturating_i64(count: usize) -> i64 {
    i64::try_from(count).unwrap_or(i64::MAX)
}
