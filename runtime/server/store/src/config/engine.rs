//! Reads the part of a configuration that a store has wherever it runs, alone or within the job server.
//!
//! The *engine* is the store without its HTTP listener. The *rules* transform each message before it is stored, and
//! may call *guests* (running WebAssembly modules).

use std::path::{Path, PathBuf};

use ccrt_config::{ConfigError, ConfigNode, FilePath, ObjectReader, resolve_section, schema};
use ccrt_pipeline::{HostedChain, ModuleRegistry, ProcessContext, TableSet, process_messages_schema};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

use super::metrics::{metrics_schema, read_metrics};
use super::storage::RawStorageConfig;
use super::subscriptions::StoreSubscription;
use crate::options::StoreOptions;
use crate::store::StoreHooks;

/// The metric store's sections, as written at the top of the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct RawStoreSectionConfig {
    /// The store's directories, retention, limits, rules and subscriptions, or the name of a file with them.
    metric_store: Option<ConfigNode>,
    /// The file that holds `metric-store`.
    metric_store_file: Option<ConfigNode>,
    /// The metrics to store by name, or the name of a file with them. Other metrics are counted and dropped.
    metrics: Option<ConfigNode>,
    /// The file that holds `metrics`.
    metrics_file: Option<ConfigNode>,
    /// The NATS server to subscribe to, or a list of servers.
    nats: Option<ConfigNode>,
    /// The file that holds `nats`. It isn't read if `nats` is given.
    #[schemars(with = "Option<FilePath>")]
    nats_file: Option<ConfigNode>,
    /// The WebAssembly modules for `process_messages` by name, or the name of a file with them.
    modules: Option<ConfigNode>,
    /// The file that holds `modules`.
    modules_file: Option<ConfigNode>,
    /// The tables for `process_messages` by name, or the name of a file with them.
    tables: Option<ConfigNode>,
    /// The file that holds `tables`.
    tables_file: Option<ConfigNode>,
}

/// The options for where messages come from and how they are processed before they are stored, as written in the
/// section `metric-store` of the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawStoreInputConfig {
    /// The subjects whose messages are stored, on the first server of `nats` that has an address.
    #[serde(default, rename = "nats-subscriptions")]
    nats_subscriptions: Vec<ConfigNode>,
    /// The rules and modules that every written message passes through.
    process_messages: Option<ConfigNode>,
}

/// The option for where the store's modules keep files, as written in the section `main` of the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawStoreStateDirectoryConfig {
    /// The folder for compiled modules and their state. The default is `.ccrt/guests` in the data directory.
    state_directory: Option<FilePath>,
}

/// The checked configuration of a store without its HTTP listener. The standalone store and the job server both open
/// their store from it.
pub struct StoreEngineConfig {
    /// The options to open the store with.
    pub options: StoreOptions,
    /// The NATS subjects whose messages are stored.
    pub subscriptions: Vec<StoreSubscription>,
    /// The section `nats`, for others who subscribe to the same servers. `None` means that the file has none.
    pub nats: Option<ConfigNode>,
    /// The folder for compiled modules and their state. `None` means a folder in the data directory.
    state_directory: Option<PathBuf>,
    /// The section `modules`.
    modules: ConfigNode,
    /// The section `tables`.
    tables: ConfigNode,
    /// The rules for all written messages. `None` means that there are none.
    process_messages: Option<ConfigNode>,
}

impl StoreEngineConfig {
    /// Reads the configuration keys `metrics`, `metric-store`, `nats`, `modules` and `tables` from `top`, and
    /// `state_directory` from `main`.
    pub fn read(top: &mut ObjectReader<'_>, main: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let root = top.node();
        let sections: RawStoreSectionConfig = top.read()?;
        let store_section =
            resolve_section(root, "metric-store", sections.metric_store.as_ref(), sections.metric_store_file.as_ref())?;
        let metrics_section =
            resolve_section(root, "metrics", sections.metrics.as_ref(), sections.metrics_file.as_ref())?;
        let metrics = read_metrics(&metrics_section)?;
        let nats = match (sections.nats, sections.nats_file) {
            (Some(nats), _) => Some(nats),
            (None, Some(file)) => Some(file.read_named_file()?),
            (None, None) => None,
        };

        let mut store_reader = store_section.object_reader()?;
        let options = StoreOptions::read(&mut store_reader, metrics)?;
        let input: RawStoreInputConfig = store_reader.read()?;
        let subscriptions = StoreSubscription::read_all(nats.as_ref(), input.nats_subscriptions)?;

        let RawStoreStateDirectoryConfig { state_directory } = main.read()?;
        let modules = resolve_section(root, "modules", sections.modules.as_ref(), sections.modules_file.as_ref())?;
        let tables = resolve_section(root, "tables", sections.tables.as_ref(), sections.tables_file.as_ref())?;
        store_reader.finish();

        Ok(Self {
            options,
            subscriptions,
            nats,
            state_directory: state_directory.map(|path| path.0),
            modules,
            tables,
            process_messages: input.process_messages,
        })
    }

    /// Returns the schema of the keys that [`read`](Self::read) takes from the top of a file.
    pub fn top_level_schema(generator: &mut SchemaGenerator) -> Schema {
        let sections = schema::object_with([
            ("metric-store", schema::inline_or_file(store_section_schema(generator))),
            ("metrics", schema::inline_or_file(metrics_schema(generator))),
            ("nats", StoreSubscription::nats_section_schema(generator)),
            ("modules", schema::inline_or_file(ModuleRegistry::schema(generator))),
            ("tables", schema::inline_or_file(TableSet::schema(generator))),
        ]);
        schema::all_of([schema::of::<RawStoreSectionConfig>(generator), sections])
    }

    /// Returns the schema of the keys that [`read`](Self::read) takes from the section `main`.
    pub fn main_schema(generator: &mut SchemaGenerator) -> Schema {
        schema::of::<RawStoreStateDirectoryConfig>(generator)
    }

    /// Returns the configured folders that the store writes to.
    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        let data_directory = Some(self.options.directory.as_path());
        [data_directory, self.options.archive.as_deref(), self.state_directory.as_deref()].into_iter().flatten()
    }

    /// Starts the guests of the rules, and returns hooks with those rules.
    ///
    /// If `context` keeps state, the guests' cache and state are in the data directory, unless the
    /// configuration names another folder.
    pub fn hooks(&self, mut context: ProcessContext) -> Result<StoreHooks, ConfigError> {
        if context.keeps_state {
            let folder = self.state_directory.clone().unwrap_or_else(|| self.options.own_path("guests"));
            context.state_directory = Some(folder);
        }
        // The modules are checked even if no rule names them.
        let chain = HostedChain::start("store", self.process_messages.as_ref(), &self.modules, &self.tables, context)?;
        let rules = if self.process_messages.is_some() { Some(chain) } else { None };
        Ok(StoreHooks { rules, running_jobs: None })
    }
}

/// Returns the schema of the section `metric-store`.
fn store_section_schema(generator: &mut SchemaGenerator) -> Schema {
    let subscription = StoreSubscription::schema(generator);
    let inputs = schema::object_with([
        ("nats-subscriptions", json_schema!({"type": ["array", "null"], "items": subscription})),
        ("process_messages", process_messages_schema(generator)),
    ]);
    schema::all_of([schema::of::<RawStorageConfig>(generator), schema::of::<RawStoreInputConfig>(generator), inputs])
}
