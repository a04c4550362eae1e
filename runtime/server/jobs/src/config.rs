//! The job service's part of cc-backend's configuration.

use std::path::{Path, PathBuf};
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader, read_section};

use crate::Spared;
use crate::archive::ArchiveLocation;
use crate::sources::Sources;
use ccrt_database::keywords;

const MINUTE: Duration = Duration::from_secs(60);

/// A retention's target has an archive's keys, under other names.
const TARGET_KEYS: [(&str, &str); 10] = [
    ("target-kind", "kind"),
    ("target-path", "path"),
    ("location", "path"),
    ("target-endpoint", "endpoint"),
    ("target-bucket", "bucket"),
    ("target-access-key", "access-key"),
    ("target-secret-key", "secret-key"),
    ("target-region", "region"),
    ("target-use-path-style", "use-path-style"),
    ("includeDB", "include-db"),
];

keywords! {
    /// What becomes of old jobs.
    #[derive(Default)]
    pub(crate) Policy { #[default] None = "none", Delete = "delete", Copy = "copy", Move = "move" }
}

keywords! {
    /// How they are written to the target.
    pub(crate) Format { Json = "json", Parquet = "parquet" }
}

/// The options of a [`JobService`](crate::JobService). Reading them opens nothing.
#[derive(Clone)]
pub struct JobServiceConfig {
    /// The database's file.
    pub database: PathBuf,
    /// The job archive.
    pub archive: ArchiveLocation,
    /// A job is short if it lasts less than so many seconds.
    pub short_job: i64,
    /// How long after a job's end its last samples may come.
    pub(crate) archive_delay: Duration,
    /// The first pause after a failure. Each further one is twice as long.
    pub(crate) archive_retry: Duration,
    pub(crate) sources: Sources,
    pub(crate) retention: Retention,
    pub(crate) node_retention: Retention,
    pub(crate) footprint_interval: Duration,
    /// By how many seconds a job may exceed its walltime before it counts as failed.
    pub(crate) overrun: Option<i64>,
}

#[derive(Clone)]
pub(crate) struct Retention {
    pub(crate) policy: Policy,
    /// In seconds.
    pub(crate) age: i64,
    pub(crate) interval: Duration,
    pub(crate) target: Option<ArchiveLocation>,
    pub(crate) format: Format,
    pub(crate) max_file_bytes: usize,
    pub(crate) includes_database: bool,
    pub(crate) spared: Spared,
}

fn seconds(count: usize, unit: i64) -> i64 {
    i64::try_from(count).unwrap_or(i64::MAX).saturating_mul(unit)
}

impl JobServiceConfig {
    /// Reads the sections `archive`, `cron`, `metric-store-external` and `clusters`, and its keys of `main`.
    pub fn read(top: &mut ObjectReader<'_>, main: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let archive = read_section(top, "archive", "archive-file")?;
        let cron = read_section(top, "cron", "cron-file")?;
        let mut archive = archive.table()?;
        let mut cron = cron.table()?;
        let place = ArchiveLocation::read(&mut archive, Some(Path::new("./var/job-archive")))?;
        let retention = archive.section("retention");
        let config = Self {
            database: main.optional("db")?.unwrap_or("./var/job.db".into()),
            short_job: seconds(main.count("short-running-jobs-duration", 300)?, 1),
            archive_delay: archive.optional("delay")?.unwrap_or(Duration::from_secs(5)),
            archive_retry: archive.time_limit("retry-interval", Duration::from_secs(5))?,
            sources: read_sources(top)?,
            retention: Retention::read(&retention, Policy::None, (None, 86_400))?,
            node_retention: Retention::read(&main.section("nodestate-retention"), Policy::Delete, (Some(24), 3600))?,
            footprint_interval: cron.time_limit("footprint-worker", 10 * MINUTE)?,
            overrun: Some(seconds(main.or_default("stop-jobs-exceeding-walltime")?, 1)).filter(|&margin| margin > 0),
            archive: place,
        };
        if config.retention.target.as_ref().is_some_and(|target| target.is(&config.archive)) {
            return Err(retention.key_problem("the target is the archive itself"));
        } else if config.node_retention.policy == Policy::Copy {
            return Err(main.section("nodestate-retention").key_problem("its policy can be delete or move"));
        }
        // Data is compressed, jobs are listed and durations are right at once.
        archive.optional::<usize>("compression")?;
        for key in ["commit-job-worker", "duration-worker"] {
            cron.time_limit(key, MINUTE).map(drop)?;
        }
        [archive, cron].into_iter().for_each(ObjectReader::finish);
        Ok(config)
    }
}

fn read_sources(top: &mut ObjectReader<'_>) -> Result<Sources, ConfigError> {
    let mut sources = Sources::default();
    let in_file = top.child("metric-store-external-file").map(|path| path.read_named_file()?.get()).transpose()?;
    for entry in &top.optional::<Vec<ConfigNode>>("metric-store-external")?.or(in_file).unwrap_or_default() {
        let mut options = entry.table()?;
        sources.add(&options.required("scope")?, options)?;
    }
    for entry in &top.or_default::<Vec<ConfigNode>>("clusters")? {
        let mut cluster = entry.table()?;
        if let Some(source) = cluster.child("metricDataRepository") {
            sources.add(&cluster.required("name")?, source.table()?)?;
        }
    }
    Ok(sources)
}

impl Retention {
    /// `age` is its default, and its unit in seconds.
    fn read(section: &ConfigNode, policy: Policy, age: (Option<usize>, i64)) -> Result<Self, ConfigError> {
        let section = section.with_aliases(&TARGET_KEYS)?;
        let mut options = section.table()?;
        let policy = options.parsed("policy")?.unwrap_or(policy);
        let count = options.optional("age")?.filter(|&count| count > 0).or(age.0);
        let count = count.or((policy == Policy::None).then_some(0));
        let retention = Self {
            policy,
            age: seconds(
                count.ok_or_else(|| section.problem(r#"a retention needs an "age" of 1 day or more"#))?,
                age.1,
            ),
            interval: options.time_limit("interval", Duration::from_secs(age.1.unsigned_abs()))?,
            target: [Policy::Copy, Policy::Move]
                .contains(&policy)
                .then(|| ArchiveLocation::read(&mut options, None))
                .transpose()?,
            format: options.parsed("format")?.unwrap_or(Format::Json),
            max_file_bytes: options.count("max-file-size-mb", 128)?.min(1024) << 20,
            includes_database: options.optional("include-db")?.unwrap_or(true),
            spared: match options.child("omit-tagged").map(ConfigNode::get) {
                Some(Ok(true)) => Spared::All,
                Some(Ok(false)) => Spared::None,
                _ => options.parsed("omit-tagged")?.unwrap_or_default(),
            },
        };
        if retention.target.is_none() {
            options.ignore(&TARGET_KEYS.map(|names| names.1)[..9], &format!("the policy is {policy}"));
        }
        options.finish();
        Ok(retention)
    }
}
