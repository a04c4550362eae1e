//! The configuration file, as cc-metric-store has it.

mod older;
mod options;
mod subscriptions;

use std::path::{Path, PathBuf};

use ccrt_agent::{Chain, Modules, Surroundings};
use ccrt_config::{Json, Node, Problem, Table, read_section};
use ccrt_network::{Address, Bodies, Listener, Place};

pub use self::options::{Aggregation, FileFormat, Metric, Options};
pub use self::subscriptions::Subscription;
use crate::backend::Backend;
use crate::{Access, Hooks, Rules, RunningJobs};

const DEFAULT_PORT: u16 = 8082;

/// A whole configuration. Reading it opens nothing.
pub struct Config {
    /// For the store itself.
    pub options: Options,
    /// Where it listens.
    pub address: Address,
    /// Who to become once the port is open.
    pub user: Option<String>,
    /// Likewise.
    pub group: Option<String>,
    /// Whether the API serves its own description.
    pub has_manual: bool,
    /// What it subscribes to.
    pub subscriptions: Vec<Subscription>,
    pub(crate) listener: Listener,
    pub(crate) bodies: Bodies,
    pub(crate) access: Access,
    backend: Option<Backend>,
    state_directory: Option<PathBuf>,
    modules: Node,
    process_messages: Option<Node>,
}

impl Config {
    /// Reads a file's content, in the current shape or the older one.
    pub fn read(root: &Node) -> Result<Self, Problem> {
        let root = older::modernise(root)?;
        let mut top = root.table()?;
        let main = read_section(&mut top, "main", "main-file")?;
        let main = object(&main, renamed(&main, &[("https-cert-file", "cert_file"), ("https-key-file", "key_file")])?);
        let store = read_section(&mut top, "metric-store", "metric-store-file")?;
        let metrics = options::read_metrics(&read_section(&mut top, "metrics", "metrics-file")?)?;
        let nats =
            top.child("nats").cloned().map(Ok).or(top.child("nats-file").map(Node::read_named_file)).transpose()?;
        let (mut main, mut store) = (main.table()?, store.table()?);
        let address = Address::read(&mut main, "addr", (Some("0.0.0.0"), Some(DEFAULT_PORT)))?;
        let config = Self {
            options: Options::read(&mut store, metrics)?,
            user: main.optional("user")?,
            group: main.optional("group")?,
            has_manual: false,
            subscriptions: Subscription::read_all(nats.as_ref(), store.or_default("nats-subscriptions")?)?,
            listener: Listener::read(&mut main, Place::Tcp(address.clone()))?,
            address,
            bodies: Bodies::read_options(&mut main)?,
            access: main.child("jwt-public-key").map_or(Ok(Access::Open), read_access)?,
            backend: Backend::read(&mut main)?,
            state_directory: main.optional("state_directory")?,
            modules: read_section(&mut top, "modules", "modules-file")?,
            process_messages: store.child("process_messages").cloned(),
        };
        ignore_debugging(&mut main);
        [top, main, store].into_iter().for_each(Table::finish);
        Ok(config)
    }

    /// The folders that the store writes to.
    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        let others = [&self.options.archive, &self.state_directory].into_iter().flatten();
        [&self.options.directory].into_iter().chain(others).map(PathBuf::as_path)
    }

    /// Opens the port, which may need root.
    pub fn bind(&mut self) -> std::io::Result<()> {
        self.listener.bind()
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
        let running_jobs = self.backend.clone().map(|backend| Box::new(backend) as Box<dyn RunningJobs>);
        Ok(Hooks { rules: chain.map(|chain| Rules { chain, modules }), running_jobs })
    }
}

/// The reference starts with a key that is none, and then admits nobody.
fn read_access(key: &Node) -> Result<Access, Problem> {
    Ok(key.get::<String>()?.parse().map_or_else(
        |error| {
            key.warn(key.problem(format!("{error}; until then every request is refused")));
            Access::Closed
        },
        Access::Signed,
    ))
}

fn is_empty_text(node: &Node) -> bool {
    matches!(node.json(), Json::Text(text) if text.is_empty())
}

/// The value under `key`. As in Go's programs, an empty string counts as absent.
pub(crate) fn given<'a>(table: &mut Table<'a>, key: &'static str) -> Option<&'a Node> {
    table.child(key).filter(|node| !is_empty_text(node))
}

/// The object under `key`, which is empty if it is missing.
fn section_of(table: &mut Table<'_>, key: &'static str) -> Node {
    table.child(key).cloned().unwrap_or_else(|| table.node().empty_object())
}

/// An object that problems attribute to `place`.
fn object(place: &Node, entries: impl IntoIterator<Item = (String, Node)>) -> Node {
    place.with_json(Json::Object(entries.into_iter().collect()))
}

/// An object's entries, with keys changed to those that our readers know, and without empty strings.
fn renamed(object: &Node, changes: &[(&str, &str)]) -> Result<Vec<(String, Node)>, Problem> {
    let new_name = |key: &str| {
        changes.iter().find(|change| change.0.eq_ignore_ascii_case(key)).map_or(key, |change| change.1).to_owned()
    };
    let entries = object.entries()?.iter().filter(|(_, node)| !is_empty_text(node));
    Ok(entries.map(|(key, node)| (new_name(key), node.clone())).collect())
}

/// `debug` is about Go's runtime.
fn ignore_debugging(table: &mut Table<'_>) {
    if let Some(debug) = table.child("debug") {
        debug.warn(debug.key_problem("this has no effect; /api/status and /api/debug show the store's state"));
    }
}
