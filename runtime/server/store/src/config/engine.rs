//! The part of a configuration that a store has wherever it runs.

use std::path::{Path, PathBuf};

use ccrt_agent::{Chain, Modules, Surroundings};
use ccrt_config::{Node, Problem, Table, read_section};

use super::{Options, Subscription, options};
use crate::{Hooks, Rules};

/// A store without its listener.
pub struct Engine {
    /// For the store itself.
    pub options: Options,
    /// What it subscribes to.
    pub subscriptions: Vec<Subscription>,
    /// The section `nats`.
    pub nats: Option<Node>,
    state_directory: Option<PathBuf>,
    modules: Node,
    process_messages: Option<Node>,
}

impl Engine {
    /// Reads the sections `metrics`, `metric-store`, `nats` and `modules`, and `main.state_directory`.
    pub fn read(top: &mut Table<'_>, main: &mut Table<'_>) -> Result<Self, Problem> {
        let store = read_section(top, "metric-store", "metric-store-file")?;
        let metrics = options::read_metrics(&read_section(top, "metrics", "metrics-file")?)?;
        let nats =
            top.child("nats").cloned().map(Ok).or(top.child("nats-file").map(Node::read_named_file)).transpose()?;
        let mut store = store.table()?;
        let engine = Self {
            options: Options::read(&mut store, metrics)?,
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
    pub fn hooks(&self, mut surroundings: Surroundings) -> Result<Hooks, Problem> {
        if surroundings.keeps_state {
            surroundings.state_directory = self.state_directory.clone().or(Some(self.options.own_path("guests")));
        }
        let mut modules = Modules::new(surroundings);
        modules.read(&self.modules)?;
        let chain =
            self.process_messages.as_ref().map(|rules| Chain::read("store", Some(rules), &modules)).transpose()?;
        Ok(Hooks { rules: chain.map(|chain| Rules { chain, modules }), running_jobs: None })
    }
}
