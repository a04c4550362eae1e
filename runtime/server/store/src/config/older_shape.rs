//! Converts cc-metric-store's older configuration, which has no `main` or `metric-store`, to the current shape.
//!
//! cc-metric-store is the ClusterCockpit program that this store replaces.

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, DurationOrDefault, OtherKeys, schema};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

use super::storage::RawCheckpointConfig;

/// The store's options, as written at the top of a configuration file in cc-metric-store's older shape. They count
/// only if the file has no `metric-store`.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct RawOlderStoreFileConfig {
    /// The section whose presence shows that the file has the current shape.
    #[schemars(skip)]
    metric_store: Option<ConfigNode>,
    /// The older form of `main`, with `address` instead of `addr`.
    http_api: Option<ConfigNode>,
    /// The older place of `metric-store.checkpoints`.
    #[schemars(with = "Option<RawCheckpointConfig>")]
    checkpoints: Option<ConfigNode>,
    /// The older form of `metric-store.cleanup`.
    #[schemars(with = "Option<RawOlderArchiveConfig>")]
    archive: Option<ConfigNode>,
    /// The older place of `metric-store.retention-in-memory`.
    #[schemars(with = "Option<DurationOrDefault>")]
    retention_in_memory: Option<ConfigNode>,
    /// The older place of `main.jwt-public-key`.
    #[schemars(with = "Option<String>")]
    jwt_public_key: Option<ConfigNode>,
    /// cc-metric-store's options for debugging Go's runtime, which have no effect.
    debug: Option<ConfigNode>,
    #[serde(rename = "$remaining_keys")]
    #[schemars(skip)]
    other: OtherKeys,
}

/// The options for archiving old samples, as written in the section `archive` of an older configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct RawOlderArchiveConfig {
    /// The age at which cc-metric-store archives. It has no effect, because the retention is that age.
    #[serde(rename = "interval")]
    _interval: Option<ConfigNode>,
    /// If true, old samples are deleted instead of archived. The default is false.
    #[serde(default)]
    delete_instead: bool,
    /// The folder for the archive's Parquet files.
    #[schemars(with = "Option<String>")]
    directory: Option<ConfigNode>,
    #[serde(rename = "$remaining_keys")]
    #[schemars(skip)]
    other: OtherKeys,
}

/// Returns the file in the current shape, whichever shape it has. Errors still point to each value's place in the file.
pub(super) fn to_current_shape(root: &ConfigNode) -> Result<ConfigNode, ConfigError> {
    let raw_config: RawOlderStoreFileConfig = root.deserialize()?;
    let older_keys =
        [&raw_config.http_api, &raw_config.checkpoints, &raw_config.archive, &raw_config.retention_in_memory];
    if raw_config.metric_store.is_some() || older_keys.iter().all(|key| key.is_none()) {
        return Ok(root.clone());
    }

    let mut main = match &raw_config.http_api {
        Some(http_api) => http_api.entries_with_aliases(&[("address", "addr")])?,
        None => Vec::new(),
    };
    push_if_present(&mut main, "jwt-public-key", raw_config.jwt_public_key);
    push_if_present(&mut main, "debug", raw_config.debug);

    let mut store = Vec::new();
    push_if_present(&mut store, "checkpoints", raw_config.checkpoints);
    push_if_present(&mut store, "retention-in-memory", raw_config.retention_in_memory);
    if let Some(archive) = &raw_config.archive {
        store.push(("cleanup".into(), archive_to_cleanup(archive)?));
    }

    let mut top = raw_config.other.0.entries()?.to_vec();
    top.push(("main".into(), root.with_entries(main)));
    top.push(("metric-store".into(), root.with_entries(store)));
    Ok(root.with_entries(top))
}

/// Converts the older section `archive` to the section `cleanup`.
fn archive_to_cleanup(archive: &ConfigNode) -> Result<ConfigNode, ConfigError> {
    let raw_config: RawOlderArchiveConfig = archive.deserialize()?;
    let mode = if raw_config.delete_instead { "delete" } else { "archive" };

    let mut cleanup = raw_config.other.0.entries()?.to_vec();
    push_if_present(&mut cleanup, "directory", raw_config.directory);
    cleanup.push(("mode".into(), archive.with_value(ConfigValue::Text(mode.into()))));
    Ok(archive.with_entries(cleanup))
}

fn push_if_present(entries: &mut Vec<(String, ConfigNode)>, key: &str, value: Option<ConfigNode>) {
    if let Some(value) = value {
        entries.push((key.into(), value));
    }
}

/// Returns the schema of the keys that only the older shape has at the top. `main` is the schema of `main`.
pub(super) fn older_shape_schema(generator: &mut SchemaGenerator, main: Schema) -> Schema {
    let address = schema::object_with([("address", schema::of::<Option<String>>(generator))]);
    let http_api = schema::object_with([("http-api", schema::all_of([main, address]))]);
    schema::all_of([schema::of::<RawOlderStoreFileConfig>(generator), http_api])
}
