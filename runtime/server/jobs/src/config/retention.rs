//! Reads a retention, which says what becomes of old jobs or of old node states.
//!
//! Its *target* is the place that receives copies. cc-backend is ClusterCockpit's server, which this one can replace.

use std::time::Duration;

use ccrt_config::{
    ConfigError, ConfigNode, CountOrDefault, DurationOrDefault, FromNode, NoEffect, Parsed, config_field, schema,
};
use ccrt_database::keywords;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

use super::saturating_i64;
use crate::archive::ArchiveLocation;
use crate::filter::SparedTags;

const DEFAULT_MAX_FILE_MIB: usize = 128;
const LARGEST_MAX_FILE_MIB: usize = 1024;

/// cc-backend's names for the keys of a retention, each with the key that is read. A target has an archive's keys.
const KEY_ALIASES: [(&str, &str); 10] = [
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
    /// The action that a retention takes with old jobs or node states.
    #[derive(JsonSchema)]
    pub(crate) RetentionPolicy {
        /// Everything stays.
        None = "none",
        /// Old records are deleted.
        Delete = "delete",
        /// Old records are copied to the target, and stay.
        Copy = "copy",
        /// Old records are copied to the target, and then deleted.
        Move = "move",
    }
}

keywords! {
    /// The form in which a retention writes jobs to its target.
    #[derive(JsonSchema)]
    pub(crate) RetentionFormat {
        /// The target is a job archive.
        Json = "json",
        /// The target gets Parquet files with a row for each job.
        Parquet = "parquet",
    }
}

/// The checked settings for periodically deleting, copying or moving old jobs or old node states.
#[derive(Clone)]
pub(crate) struct RetentionConfig {
    pub(crate) policy: RetentionPolicy,
    /// The age from which the policy applies. A job's age counts from its start.
    pub(crate) age_seconds: i64,
    /// The time between two runs of the retention.
    pub(crate) interval: Duration,
    /// The destination of copies, which is `None` unless the policy is `copy` or `move`.
    pub(crate) target: Option<ArchiveLocation>,
    /// The form of the jobs' copies.
    ///
    /// `format`, `max_file_bytes`, `includes_database` and `spared_tags` don't apply to node states.
    pub(crate) format: RetentionFormat,
    /// The size from which a Parquet file takes no further job.
    pub(crate) max_file_bytes: usize,
    /// True if a job that is deleted from the archive is deleted from the database too.
    pub(crate) includes_database: bool,
    pub(crate) spared_tags: SparedTags,
}

/// The defaults in which the retentions of jobs and of node states differ.
struct RetentionDefaults {
    policy: RetentionPolicy,
    /// The default of the configuration key `age`, or `None` if that key is required.
    age: Option<usize>,
    /// The unit of `age`, which is also the default of the configuration key `interval`.
    age_unit_seconds: u32,
}

/// The options that say what a retention does and when, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawRetentionScheduleConfig {
    /// The action for old records. The default is `none` for jobs, and `delete` for node states, which have no `copy`.
    #[schemars(with = "Option<RetentionPolicy>")]
    policy: Option<Parsed<RetentionPolicy>>,
    /// The age from which the policy applies: days since the start for jobs, and hours (by default 24) for node states.
    #[serde(default)]
    age: CountOrDefault,
    /// The time between two runs of the retention. The default is `24h` for jobs, and `1h` for node states.
    #[serde(default)]
    interval: DurationOrDefault,
}

/// The options of a retention that apply only to jobs, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct RawJobRetentionConfig {
    /// The form in which jobs are written to the target. The default is `json`.
    #[schemars(with = "Option<RetentionFormat>")]
    format: Option<Parsed<RetentionFormat>>,
    /// The size in MiB from which a Parquet file takes no further job. The default is 128, and the limit 1024.
    #[serde(default)]
    max_file_size_mb: CountOrDefault,
    /// True if `delete` and `move` take a job from the database too, which is the default.
    include_db: Option<bool>,
    /// The tags that protect a job: `none`, `all`, or `user` for all but those of the types `app` and `jobClass`.
    omit_tagged: Option<OmitTagged>,
}

/// The tags that protect a job, as the option `omit-tagged` gives them: a word, or a boolean for `all` or `none`.
struct OmitTagged(SparedTags);

impl FromNode for OmitTagged {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.get::<bool>() {
            Ok(true) => Ok(Self(SparedTags::All)),
            Ok(false) => Ok(Self(SparedTags::None)),
            Err(_) => node.parsed().map(Self),
        }
    }
}

config_field!(OmitTagged, |_| json_schema!({"enum": ["none", "all", "user", true, false, ""]}));

/// The options that say where a retention puts its copies, as written in the configuration file.
///
/// This struct is read when the policy is `none` or `delete`, to warn that these options then have no effect.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct RawUnusedTargetConfig {
    kind: NoEffect,
    path: NoEffect,
    endpoint: NoEffect,
    bucket: NoEffect,
    access_key: NoEffect,
    secret_key: NoEffect,
    region: NoEffect,
    use_path_style: NoEffect,
}

impl RawUnusedTargetConfig {
    fn warn(self, reason: &str) {
        let Self { kind, path, endpoint, bucket, access_key, secret_key, region, use_path_style } = self;
        for key in [kind, path, endpoint, bucket, access_key, secret_key, region, use_path_style] {
            key.warn(reason);
        }
    }
}

impl RetentionConfig {
    /// Returns the schema of a retention's section.
    pub(super) fn schema(generator: &mut SchemaGenerator) -> Schema {
        let aliases = KEY_ALIASES.map(|(alias, key)| {
            let description = match key {
                "include-db" => "An older name for `include-db`.".to_owned(),
                _ => format!("The `{key}` of the target of `copy` or `move`, as in the section `archive`."),
            };
            (alias, json_schema!({"description": description}))
        });
        schema::all_of([
            generator.subschema_for::<RawRetentionScheduleConfig>(),
            generator.subschema_for::<RawJobRetentionConfig>(),
            schema::object_with(aliases),
        ])
    }

    /// Reads the configuration section `archive.retention`. `archive` is the location of the archive to clean up.
    pub(super) fn read_for_jobs(section: &ConfigNode, archive: &ArchiveLocation) -> Result<Self, ConfigError> {
        let defaults = RetentionDefaults { policy: RetentionPolicy::None, age: None, age_unit_seconds: 86_400 };
        let retention = Self::read(section, &defaults)?;
        if retention.target.as_ref().is_some_and(|target| target.is_same_archive(archive)) {
            return Err(section.key_error("the target is the archive itself"));
        }
        Ok(retention)
    }

    /// Reads the configuration section `main.nodestate-retention`.
    pub(super) fn read_for_node_states(section: &ConfigNode) -> Result<Self, ConfigError> {
        let defaults = RetentionDefaults { policy: RetentionPolicy::Delete, age: Some(24), age_unit_seconds: 3600 };
        let retention = Self::read(section, &defaults)?;
        if retention.policy == RetentionPolicy::Copy {
            return Err(section.key_error("its policy can be delete or move"));
        }
        Ok(retention)
    }

    fn read(section: &ConfigNode, defaults: &RetentionDefaults) -> Result<Self, ConfigError> {
        // This also removes the keys whose value is an empty string.
        let section = section.with_aliases(&KEY_ALIASES)?;
        let mut object = section.object_reader()?;

        let schedule: RawRetentionScheduleConfig = object.read()?;
        let policy = schedule.policy.map_or(defaults.policy, |Parsed(policy)| policy);
        let age = schedule.age.or(defaults.age.unwrap_or(0));
        if age == 0 && policy != RetentionPolicy::None {
            return Err(section.error(r#"a retention needs an "age" of 1 day or more"#));
        }

        let target = match policy {
            RetentionPolicy::Copy | RetentionPolicy::Move => {
                let default_folder = None;
                Some(ArchiveLocation::read(&mut object, default_folder)?)
            }
            RetentionPolicy::None | RetentionPolicy::Delete => None,
        };
        let job_keys: RawJobRetentionConfig = object.read()?;
        if target.is_none() {
            object.read::<RawUnusedTargetConfig>()?.warn(&format!("the policy is {policy}"));
        }
        object.finish();

        Ok(Self {
            policy,
            age_seconds: saturating_i64(age).saturating_mul(defaults.age_unit_seconds.into()),
            interval: schedule.interval.or(Duration::from_secs(defaults.age_unit_seconds.into())),
            target,
            format: job_keys.format.map_or(RetentionFormat::Json, |Parsed(format)| format),
            max_file_bytes: job_keys.max_file_size_mb.or(DEFAULT_MAX_FILE_MIB).min(LARGEST_MAX_FILE_MIB) << 20,
            includes_database: job_keys.include_db.unwrap_or(true),
            spared_tags: job_keys.omit_tagged.map_or(SparedTags::None, |OmitTagged(spared)| spared),
        })
    }
}
