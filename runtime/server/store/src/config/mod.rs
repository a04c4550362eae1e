//! Reads the configuration file of a standalone store, which is cc-metric-store's file.
//!
//! cc-metric-store is the ClusterCockpit program that this store replaces.

mod engine;
mod metrics;
mod older_shape;
mod storage;
mod subscriptions;

use ccrt_config::{ConfigError, ConfigNode, NoEffect, NonEmpty, resolve_section, schema};
use ccrt_network::{
    BodyBudget, ConfiguredHost, HostPort, HostPortDefaults, HttpListener, ListenAddress, RawBodyLimitConfig,
    RawHttpListenerConfig, RawPortConfig,
};
use ccrt_pipeline::ProcessContext;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

pub use self::engine::StoreEngineConfig;
use self::storage::DEBUG_KEY_ADVICE;
pub use self::subscriptions::StoreSubscription;
use crate::api::{RawStoreAccessConfig, StoreAccess};
use crate::cc_backend::{RawUsedNodesClientConfig, UsedNodesClient};
use crate::store::StoreHooks;

const ADDRESS_DEFAULTS: HostPortDefaults<'static> =
    HostPortDefaults { host_key: "addr", host: Some("0.0.0.0"), port: Some(8082) };

/// cc-metric-store's keys for TLS in `main`, each with the key that the listener reads.
const MAIN_ALIASES: [(&str, &str); 2] = [("https-cert-file", "cert_file"), ("https-key-file", "key_file")];

/// The section `main` or the name of its file, as written at the top of the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct RawStoreMainSectionConfig {
    /// The settings of the listener and the process, or the name of a file with them.
    main: Option<ConfigNode>,
    /// The file that holds `main`.
    main_file: Option<ConfigNode>,
}

/// The options of the store's listener and process, as written in the section `main` of the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawStoreMainConfig {
    /// The address to listen on. The default is 0.0.0.0:8082.
    #[serde(default)]
    addr: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_port")]
    #[schemars(flatten)]
    port: RawPortConfig,
    /// The user to become, once the port is open and before any data is read.
    user: Option<String>,
    /// The group to change to together with `user`.
    group: Option<String>,
    #[serde(rename = "$flatten_listener")]
    #[schemars(flatten)]
    listener: RawHttpListenerConfig,
    #[serde(rename = "$flatten_body")]
    #[schemars(flatten)]
    body_limits: RawBodyLimitConfig,
    #[serde(rename = "$flatten_access")]
    #[schemars(flatten)]
    access: RawStoreAccessConfig,
    #[serde(rename = "$flatten_backend")]
    #[schemars(flatten)]
    backend: RawUsedNodesClientConfig,
    /// cc-metric-store's options for debugging Go's runtime, which have no effect.
    #[serde(default)]
    debug: NoEffect,
}

/// The key `metrics` as written in the configuration file, read so that the error for no metrics can point to it.
#[derive(Deserialize)]
struct RawMetricsSectionConfig {
    metrics: Option<ConfigNode>,
}

/// The whole checked configuration of a standalone store. Reading it opens no port and no data directory.
pub struct StoreConfig {
    /// The configuration of the store itself.
    pub engine: StoreEngineConfig,
    /// The address that the API listens on.
    pub address: HostPort,
    /// The user to become once the port is open. `None` keeps the current one.
    pub user: Option<String>,
    /// The group to change to at the same time. `None` means the user's own.
    pub group: Option<String>,
    /// True if the API serves its own description below `/swagger/`. A command-line flag sets it, not the file.
    pub serves_api_docs: bool,
    pub(crate) listener: HttpListener,
    /// The limits on the size and duration of request bodies.
    pub(crate) body_budget: BodyBudget,
    pub(crate) access: StoreAccess,
    /// The client that asks cc-backend for running jobs. `None` means that the configuration key `backend-url` isn't
    /// set.
    backend: Option<UsedNodesClient>,
}

impl StoreConfig {
    /// Reads a file's content, in the current shape or the older one.
    pub fn read(root: &ConfigNode) -> Result<Self, ConfigError> {
        let root = older_shape::to_current_shape(root)?;
        let mut top_reader = root.object_reader()?;
        let RawStoreMainSectionConfig { main, main_file } = top_reader.read()?;
        let main = resolve_section(&root, "main", main.as_ref(), main_file.as_ref())?.with_aliases(&MAIN_ALIASES)?;
        let mut main_reader = main.object_reader()?;

        let engine = StoreEngineConfig::read(&mut top_reader, &mut main_reader)?;
        if engine.options.metrics.is_empty() {
            let RawMetricsSectionConfig { metrics } = top_reader.read()?;
            let advice = r#"there are no "metrics"; for a start, use {"cpu_load": {"frequency": 60}}"#;
            return Err(metrics.as_ref().unwrap_or(&root).error(advice));
        }

        let raw_config: RawStoreMainConfig = main_reader.read()?;
        let address = HostPort::new(raw_config.addr.0, &raw_config.port, ADDRESS_DEFAULTS)?;
        let listener = HttpListener::new(&raw_config.listener, ListenAddress::Tcp(address.clone()))?;
        let config = Self {
            engine,
            address,
            user: raw_config.user,
            group: raw_config.group,
            serves_api_docs: false,
            listener,
            body_budget: raw_config.body_limits.into_budget(),
            access: raw_config.access.into_access(),
            backend: raw_config.backend.into_client()?,
        };

        raw_config.debug.warn(DEBUG_KEY_ADVICE);
        top_reader.finish();
        main_reader.finish();
        Ok(config)
    }

    /// Opens the port, which may need root.
    pub fn bind(&mut self) -> std::io::Result<()> {
        self.listener.bind()
    }

    /// Returns the [engine's hooks](StoreEngineConfig::hooks), with cc-backend as the source of running jobs.
    pub fn hooks(&self, context: ProcessContext) -> Result<StoreHooks, ConfigError> {
        let mut hooks = self.engine.hooks(context)?;
        if let Some(backend) = &self.backend {
            hooks.running_jobs = Some(Box::new(backend.clone()));
        }
        Ok(hooks)
    }
}

/// Returns the schema of a standalone store's file, which covers the current shape and the older one.
pub fn config_schema(generator: &mut SchemaGenerator) -> Schema {
    let main = main_section_schema(generator);
    schema::all_of([
        schema::of::<RawStoreMainSectionConfig>(generator),
        schema::object_with([("main", schema::inline_or_file(main.clone()))]),
        StoreEngineConfig::top_level_schema(generator),
        older_shape::older_shape_schema(generator, main),
    ])
}

/// Returns the schema of the section `main`.
fn main_section_schema(generator: &mut SchemaGenerator) -> Schema {
    let aliases = MAIN_ALIASES.map(|(alias, key)| {
        let description = format!("cc-metric-store's spelling of `{key}`.");
        (alias, json_schema!({"type": ["string", "null"], "description": description}))
    });
    schema::all_of([
        schema::of::<RawStoreMainConfig>(generator),
        StoreEngineConfig::main_schema(generator),
        schema::object_with(aliases),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_schema_has_the_keys_of_both_shapes() {
        let text = schema::document("store", config_schema).to_string();
        let current_keys = ["addr", "https-cert-file", "backend-url", "frequency", "memory-cap", "subscribe-to"];
        let older_keys = ["http-api", "delete-instead", "restore"];
        for key in current_keys.into_iter().chain(older_keys) {
            assert!(text.contains(&format!("\"{key}\":")), "{key}");
        }
    }
}
