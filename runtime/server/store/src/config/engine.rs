//! The part of a configuration that a store has wherever it runs.

use std::path::{Path, PathBuf};

use ccrt_config::{ConfigError, ConfigNode, ObjectReader, read_section};
use ccrt_pipeline::{HostedChain, ProcessContext};

use super::{StoreOptions, Subscription, options};
use crate::StoreHooks;

/// A store without its listener.
pub struct StoreEngineConfig {
    /// For the store itself.
    pub options: StoreOptions,
    /// What it subscribes to.
    pub subscriptions: Vec<Subscription>,
    /// The section `nats`.
    pub nats: Option<ConfigNode>,
    state_directory: Option<PathBuf>,
    modules: ConfigNode,
    process_messages: Option<ConfigNode>,
}

impl StoreEngineConfig {
    /// Reads the sections `metrics`, `metric-store`, `nats` and `modules`, and `main.state_directory`.
    pub fn read(top: &mut ObjectReader<'_>, main: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let store = read_section(top, "metric-store", "metric-store-file")?;
        let metrics = options::read_metrics(&read_section(top, "metrics", "metrics-file")?)?;
        let nats = top
            .child("nats")
            .cloned()
            .map(Ok)
            .or(top.child("nats-file").map(ConfigNode::read_named_file))
            .transpose()?;
        let mut store = store.table()?;
        let engine = Self {
            options: StoreOptions::read(&mut store, metrics)?,
            subscriptions: Subscription::read_all(nats.as_ref(), store.or_default("nats-subscriptions")?)?,
            nats,
            state_directory: main.optional("state_directory")?,
            modules: read_section(top, "modules", "modules-file")?,
            process_messages: store.child("process_messages").cloned(),
        };
        store.finish();
        Ok(engine)
    }

    /// The folders that the store writes to.
    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        let others = [&self.options.archive, &self.state_directory].into_iter().flatten();
        [&self.options.directory].into_iter().chain(others).map(PathBuf::as_path)
    }

    /// Starts the guests. With `keeps_state`, their cache and state are in the data directory
    /// unless the configuration names another.
    pub fn hooks(&self, mut surroundings: ProcessContext) -> Result<StoreHooks, ConfigError> {
        if surroundings.keeps_state {
            surroundings.state_directory = self.state_directory.clone().or(Some(self.options.own_path("guests")));
        }
        // The modules are checked even if no rule names them.
        let chain = HostedChain::start("store", self.process_messages.as_ref(), &self.modules, surroundings)?;
        let rules = if self.process_messages.is_some() { Some(chain) } else { None };
        Ok(StoreHooks { rules, running_jobs: None })
    }
}
