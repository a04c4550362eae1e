//! Reads the two lists in which the server's file can name sources of metrics.
//!
//! A *source* is a database from which the metrics of jobs are read until they are archived. cc-backend is
//! ClusterCockpit's server, which this one can replace.

use ccrt_config::{ConfigError, ConfigNode, schema};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

use crate::sources::ConfiguredSources;

/// The lists of sources of metrics, as written at the top of the server's configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RawMetricSourceListConfig {
    /// The file that holds `metric-store-external`.
    #[schemars(with = "Option<String>")]
    metric_store_external_file: Option<ConfigNode>,
    /// The sources for the metrics of jobs that aren't archived. A cluster without one uses the embedded store.
    #[serde(default)]
    #[schemars(schema_with = "external_sources_schema")]
    metric_store_external: Option<Vec<ConfigNode>>,
    /// The list in which older versions of cc-backend name each cluster's source of metrics.
    #[serde(default)]
    #[schemars(with = "Option<Vec<RawClusterSourceConfig>>")]
    clusters: Vec<ConfigNode>,
}

/// The option that says which jobs a source in `metric-store-external` serves, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawSourceScopeConfig {
    /// The jobs that this source serves: `CLUSTER-SUBCLUSTER`, `CLUSTER` or `*`. The most specific scope counts.
    #[schemars(with = "String")]
    scope: ConfigNode,
}

/// A cluster's source of metrics, as written in the list `clusters` of the configuration file.
///
/// An entry's other keys are ignored without a warning.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct RawClusterSourceConfig {
    /// The cluster's source of metrics, with the keys of an entry of `metric-store-external` apart from `scope`.
    #[serde(default)]
    #[schemars(schema_with = "ConfiguredSources::source_schema")]
    metric_data_repository: Option<ConfigNode>,
    /// The cluster's name.
    #[schemars(with = "Option<String>")]
    name: Option<ConfigNode>,
}

fn external_sources_schema(generator: &mut SchemaGenerator) -> Schema {
    let groups = [generator.subschema_for::<RawSourceScopeConfig>(), ConfiguredSources::source_schema(generator)];
    json_schema!({"type": ["array", "null"], "items": schema::all_of(groups)})
}

impl RawMetricSourceListConfig {
    /// Reads the sources of both lists. An inline `metric-store-external` takes the place of the one in a file.
    pub(super) fn into_sources(self) -> Result<ConfiguredSources, ConfigError> {
        let entries_in_file: Vec<ConfigNode> = match &self.metric_store_external_file {
            Some(path) => path.read_named_file()?.deserialize()?,
            None => Vec::new(),
        };

        let mut sources = ConfiguredSources::default();
        for entry in self.metric_store_external.unwrap_or(entries_in_file) {
            let mut object = entry.object_reader()?;
            let RawSourceScopeConfig { scope } = object.read()?;
            sources.add(&scope, object)?;
        }
        for entry in self.clusters {
            let cluster: RawClusterSourceConfig = entry.object_reader()?.read()?;
            let Some(source) = cluster.metric_data_repository else { continue };
            let name = cluster.name.ok_or_else(|| entry.error("the key \"name\" is missing"))?;
            sources.add(&name, source.object_reader()?)?;
        }
        Ok(sources)
    }
}
