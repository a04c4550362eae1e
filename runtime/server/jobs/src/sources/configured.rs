//! Reads the configuration's sources of metrics, and finds the one for a subcluster.
//!
//! A *source* is a database from which the metrics of jobs are read until they are archived. Its *scope* is the cluster
//! or subcluster that it serves.

use std::collections::HashMap;
use std::sync::Arc;

use ccrt_config::schema::{self, SchemaFn};
use ccrt_config::{ConfigError, ConfigNode, NonEmpty, ObjectReader};
use schemars::{Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

use super::influxdb::{InfluxDbSource, RawInfluxDbSourceConfig};
use super::prometheus::{PrometheusSource, RawPrometheusSourceConfig};
use super::source::MetricSource;
use super::store::{ExternalStoreSource, RawExternalStoreConfig};
use crate::kind_schema::schema_by_kind;

/// The database that the configuration chooses for a cluster's metrics: the store in this process, or an external one.
#[derive(Clone)]
enum ChosenSource {
    EmbeddedStore,
    External(Arc<dyn MetricSource>),
}

impl ChosenSource {
    fn external(source: impl MetricSource + 'static) -> Self {
        Self::External(Arc::new(source))
    }
}

/// One kind of source, such as Prometheus: the functions that read its options and give their schema.
struct MetricSourceKind {
    read: fn(&mut ObjectReader<'_>) -> Result<ChosenSource, ConfigError>,
    schema: SchemaFn,
}

/// The kinds of sources by name. The first is the default.
static SOURCE_KINDS: [(&str, MetricSourceKind); 4] = [
    (
        "cc-metric-store",
        MetricSourceKind {
            read: |object| ExternalStoreSource::new(object.read()?).map(ChosenSource::external),
            schema: schema::of::<RawExternalStoreConfig>,
        },
    ),
    (
        "cc-metric-store-internal",
        MetricSourceKind { read: |_| Ok(ChosenSource::EmbeddedStore), schema: |_| json_schema!({}) },
    ),
    (
        "influxdb",
        MetricSourceKind {
            read: |object| InfluxDbSource::new(object.read()?).map(ChosenSource::external),
            schema: schema::of::<RawInfluxDbSourceConfig>,
        },
    ),
    (
        "prometheus",
        MetricSourceKind {
            read: |object| PrometheusSource::new(object.read()?).map(ChosenSource::external),
            schema: schema::of::<RawPrometheusSourceConfig>,
        },
    ),
];

/// The option `kind` of a source, as written in the configuration file. It decides which other options apply.
#[derive(Deserialize)]
struct RawSourceKindConfig {
    #[serde(default)]
    kind: NonEmpty<ConfigNode>,
}

/// The checked sources of metrics from the configuration, for finding the one that serves a subcluster.
#[derive(Clone, Default)]
pub(crate) struct ConfiguredSources {
    /// The sources by what they serve: `CLUSTER-SUBCLUSTER`, `CLUSTER` or `*`.
    by_scope: HashMap<String, ChosenSource>,
}

impl ConfiguredSources {
    /// Returns the schema of the keys that [`add`](Self::add) reads.
    pub(crate) fn source_schema(generator: &mut SchemaGenerator) -> Schema {
        schema_by_kind(SOURCE_KINDS.iter().map(|(name, kind)| (*name, (kind.schema)(generator))).collect())
    }

    /// Reads a source from the remaining keys of `object`, and makes it the source for the string in `scope`.
    pub(crate) fn add(&mut self, scope: &ConfigNode, mut object: ObjectReader<'_>) -> Result<(), ConfigError> {
        let has_kind = object.read::<RawSourceKindConfig>()?.kind.is_some();
        let (_, default_kind) = &SOURCE_KINDS[0];
        let kind = if has_kind { object.choice("kind", "kind", &SOURCE_KINDS)? } else { default_kind };

        let scope_name: String = scope.deserialize()?;
        let source = (kind.read)(&mut object)?;
        object.finish();
        if self.by_scope.insert(scope_name, source).is_some() {
            return Err(scope.error("this has a source already"));
        }
        Ok(())
    }

    /// Returns the source with the most specific scope that covers a subcluster. `None` means the embedded store.
    pub(crate) fn external_source(&self, cluster: &str, sub_cluster: &str) -> Option<&dyn MetricSource> {
        let sub_cluster_scope = format!("{cluster}-{sub_cluster}");
        let chosen =
            [sub_cluster_scope.as_str(), cluster, "*"].into_iter().find_map(|scope| self.by_scope.get(scope))?;
        match chosen {
            ChosenSource::EmbeddedStore => None,
            ChosenSource::External(source) => Some(source.as_ref()),
        }
    }
}
