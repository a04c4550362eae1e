//! Finds the sections of the agent's main file.
//!
//! The file has one of three shapes: cc-metric-collector's current one with `main`, the flat one of
//! its manual, or Solanum's with `sources` and `outputs`.
//!
//! cc-metric-collector (ClusterCockpit's node agent) and Solanum (a monitoring daemon) are programs that the agent
//! replaces. A *round* is one call of a collector, a *guest* is a running WebAssembly module, and a *spool* is a
//! sink's queue on disk. A *fleet* is a group of agents that get their modules through NATS.

use std::path::PathBuf;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

use crate::error::ConfigError;
use crate::fields::{FilePath, Located, OneOrMany, PositiveDuration};
use crate::node::{ConfigNode, ConfigValue, FromNode};
use crate::ranges::parse_range;
use crate::schema;
use crate::section::resolve_section;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(10);
const DEFAULT_DURATION: Duration = Duration::from_secs(1);

/// The limit for the configuration key `threads`. One thread serves all sockets, and can't keep more workers busy.
const MAX_THREADS: usize = 16;

/// The number of ranges that are read from the configuration key `cpus`, which bounds the list's memory.
const MAX_CPU_RANGES: usize = 1024;

/// The checked form of the settings of the whole agent, with their defaults applied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MainConfig {
    /// The time from one round of collectors to the next.
    pub interval: Duration,
    /// The time that a collector takes if it measures over time.
    pub duration: Duration,
    /// The folder for compiled modules, guests' state and spools. With `None`, the environment decides.
    pub state_directory: Option<PathBuf>,
    /// The most series that the agent remembers. With `None`, the bound grows when forgotten series keep returning.
    pub max_series: Option<usize>,
    /// The number of threads that share the work on received messages.
    pub threads: usize,
    /// True if rounds begin when the wall clock is a multiple of their period.
    pub is_aligned: bool,
    /// The hardware threads to run on. `None` means all.
    pub cpus: Option<Vec<usize>>,
    /// The user to become once everything that needs root is open. `None` keeps the current one.
    pub user: Option<String>,
    /// The group to change to at the same time. `None` means the user's own.
    pub group: Option<String>,
}

/// The sections of the agent's configuration. The crate that owns a section reads it further.
#[derive(Clone, Debug)]
pub struct AgentConfig {
    /// The settings of the whole agent.
    pub main: MainConfig,
    /// The WebAssembly modules, by name.
    pub modules: ConfigNode,
    /// The tables that come from files, by name.
    pub tables: ConfigNode,
    /// The collectors by name, including Solanum's `sources`.
    pub collectors: ConfigNode,
    /// The receivers, by name.
    pub receivers: ConfigNode,
    /// The router's rules and aggregates.
    pub router: ConfigNode,
    /// The sinks by name, including Solanum's `outputs`.
    pub sinks: ConfigNode,
    /// The defaults for every sink's spool, if the file gives any.
    pub spool: Option<ConfigNode>,
    /// The options of the admin API. `None` means that the agent serves none.
    pub admin: Option<ConfigNode>,
    /// The options of the fleet. `None` means that the agent joins none.
    pub fleet: Option<ConfigNode>,
    /// The public keys, one of which must have signed an uploaded module. If empty, uploads need no signature.
    pub trusted_keys: Vec<ConfigNode>,
    /// The attributes for every event of Solanum's sources, with one object for each file.
    pub defaults: Vec<ConfigNode>,
}

/// The JSON Schemas of the agent's sections, which [`AgentConfig::schema`] joins into the schema of the main file. The
/// caller collects them from the crates that own the sections.
pub struct AgentSectionSchemas {
    /// The schema of the section `modules`.
    pub modules: Schema,
    /// The schema of the section `tables`.
    pub tables: Schema,
    /// The schema of the section `collectors`.
    pub collectors: Schema,
    /// The schema of the section `receivers`.
    pub receivers: Schema,
    /// The schema of the section `router`.
    pub router: Schema,
    /// The schema of the section `sinks`.
    pub sinks: Schema,
    /// The schema of the section `spool`.
    pub spool: Schema,
    /// The schema of the section `admin`.
    pub admin: Schema,
    /// The schema of the section `fleet`.
    pub fleet: Schema,
}

/// The top-level keys of the agent, as written in its main configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct AgentFile {
    #[serde(rename = "$flatten_main_section")]
    #[schemars(flatten)]
    _main_section: RawMainLocationConfig,
    #[serde(rename = "$flatten_main")]
    #[schemars(flatten)]
    main: RawMainConfig,
    /// The options of the admin API, which the agent then serves for uploads, `tap`, `top` and `/metrics`.
    admin: Option<ConfigNode>,
    /// The options for joining a fleet: a group of agents that get their modules through NATS.
    fleet: Option<ConfigNode>,
    /// Public keys. If there are any, an uploaded module needs the signature of one.
    #[serde(default, rename = "trusted_keys")]
    #[schemars(with = "Vec<String>")]
    trusted_keys: Vec<ConfigNode>,
    /// The WebAssembly modules by name, or the name of a file with them.
    modules: Option<ConfigNode>,
    /// The file that holds `modules`.
    modules_file: Option<ConfigNode>,
    /// The tables that rules and modules may read by name, or the name of a file with them.
    tables: Option<ConfigNode>,
    /// The file that holds `tables`.
    tables_file: Option<ConfigNode>,
    /// The collectors by name, or the name of a file with them.
    collectors: Option<ConfigNode>,
    /// The file that holds `collectors`.
    collectors_file: Option<ConfigNode>,
    /// Solanum's sources, each with a `type`.
    #[serde(default)]
    sources: Vec<ConfigNode>,
    /// The receivers by name, or the name of a file with them.
    receivers: Option<ConfigNode>,
    /// The file that holds `receivers`.
    receivers_file: Option<ConfigNode>,
    /// The rules and aggregates for all messages, or the name of a file with them.
    router: Option<ConfigNode>,
    /// The file that holds `router`.
    router_file: Option<ConfigNode>,
    /// The sinks by name, or the name of a file with them.
    sinks: Option<ConfigNode>,
    /// The file that holds `sinks`.
    sinks_file: Option<ConfigNode>,
    /// Solanum's outputs, each with a `type`.
    #[serde(default)]
    outputs: Vec<ConfigNode>,
    /// Attributes for every event of Solanum's sources.
    #[serde(default)]
    defaults: OneOrMany<ConfigNode>,
}

/// The keys that hold the section `main` or name its file, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct RawMainLocationConfig {
    /// The settings of the whole agent, or the name of a file with them. Each may also stand at the top.
    main: Option<ConfigNode>,
    /// The file that holds `main`.
    main_file: Option<ConfigNode>,
}

/// The settings of the whole agent, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawMainConfig {
    /// The defaults for every sink's spool, in which messages wait on disk during an outage.
    spool: Option<ConfigNode>,
    /// The time from one round of collectors to the next. The default is 10s.
    interval: Option<PositiveDuration>,
    /// The time that a collector takes if it measures over time. The default is 1s, and the most is the interval.
    duration: Option<Located<PositiveDuration>>,
    /// The folder for compiled modules, guests' state, uploads and spools.
    state_directory: Option<FilePath>,
    /// The most series that the agent remembers. By default the bound grows when forgotten series keep returning.
    max_series: Option<usize>,
    /// The number of threads that work on received messages, from 1 to 16. The default is 1.
    #[schemars(range(min = 1, max = MAX_THREADS))]
    threads: Option<Located<usize>>,
    /// If true, rounds begin when the wall clock is a multiple of their period. The default is false.
    align: Option<bool>,
    /// The hardware threads to run on, as a list of numbers or such as "0-1,64". The default is all.
    cpus: Option<CpuList>,
    /// The user to become once everything that needs root is open.
    user: Option<String>,
    /// The group to change to together with `user`.
    group: Option<String>,
}

/// The configuration key `type` of one of Solanum's sources or outputs. It is read to name the collector or sink that
/// the item becomes.
#[derive(Deserialize)]
struct SolanumItemType {
    #[serde(rename = "type")]
    name: String,
}

/// The ids of the hardware threads that the agent may run on, from the configuration key `cpus`. They are written as a
/// list of numbers, or as a string such as `0-1,64`.
struct CpuList(Vec<usize>);

impl FromNode for CpuList {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let ConfigValue::Text(text) = node.value() else {
            return Ok(Self(node.deserialize::<OneOrMany<usize>>()?.0));
        };
        let mut cpus = Vec::new();
        for part in text.split(',').take(MAX_CPU_RANGES) {
            let Some(range) = parse_range::<u16>(part) else {
                return Err(node.expected("hardware threads, such as \"0-1,64\""));
            };
            cpus.extend(range.map(usize::from));
        }
        Ok(Self(cpus))
    }
}

crate::config_field!(CpuList, |_| json_schema!({"type": ["string", "integer", "array"]}));

impl AgentConfig {
    /// Reads the main file's content, and the files that it names. A missing section is empty.
    pub fn from_root(root: &ConfigNode) -> Result<Self, ConfigError> {
        let file: AgentFile = with_main_at_the_top(root)?.deserialize()?;
        let section = |key, inline: Option<ConfigNode>, file: Option<ConfigNode>| {
            resolve_section(root, key, inline.as_ref(), file.as_ref())
        };
        Ok(Self {
            spool: file.main.spool.clone(),
            main: file.main.into_config()?,
            admin: file.admin,
            fleet: file.fleet,
            trusted_keys: file.trusted_keys,
            modules: section("modules", file.modules, file.modules_file)?,
            tables: section("tables", file.tables, file.tables_file)?,
            collectors: add_solanum_items(
                &section("collectors", file.collectors, file.collectors_file)?,
                file.sources,
            )?,
            receivers: section("receivers", file.receivers, file.receivers_file)?,
            router: section("router", file.router, file.router_file)?,
            sinks: add_solanum_items(&section("sinks", file.sinks, file.sinks_file)?, file.outputs)?,
            defaults: file.defaults.0,
        })
    }

    /// Returns the schema of the main file.
    pub fn schema(generator: &mut SchemaGenerator, sections: AgentSectionSchemas) -> Schema {
        let spool = schema::object_with([("spool", sections.spool)]);
        let main = schema::all_of([schema::of::<RawMainConfig>(generator), spool.clone()]);
        let mut section = |key, content| (key, schema::inline_or_file(schema::named(generator, key, content)));
        let typed_sections = schema::object_with([
            section("main", main),
            section("modules", sections.modules),
            section("tables", sections.tables),
            section("collectors", sections.collectors),
            section("receivers", sections.receivers),
            section("router", sections.router),
            section("sinks", sections.sinks),
            ("admin", sections.admin),
            ("fleet", sections.fleet),
        ]);
        schema::all_of([schema::of::<AgentFile>(generator), spool, typed_sections])
    }
}

impl RawMainConfig {
    /// Checks the values against their limits and each other, and applies the defaults.
    fn into_config(self) -> Result<MainConfig, ConfigError> {
        let interval = self.interval.map_or(DEFAULT_INTERVAL, |interval| interval.0);
        let duration = match self.duration {
            Some(duration) if duration.value.0 > interval => {
                return Err(duration.node.error("must not be longer than the interval"));
            }
            Some(duration) => duration.value.0,
            None => interval.min(DEFAULT_DURATION),
        };
        let threads = match self.threads {
            Some(threads) if (1..=MAX_THREADS).contains(&threads.value) => threads.value,
            Some(threads) => return Err(threads.node.expected(format_args!("a number from 1 to {MAX_THREADS}"))),
            None => 1,
        };
        Ok(MainConfig {
            interval,
            duration,
            state_directory: self.state_directory.map(|path| path.0),
            max_series: self.max_series,
            threads,
            is_aligned: self.align.unwrap_or(false),
            cpus: self.cpus.map(|cpus| cpus.0),
            user: self.user.filter(|name| !name.is_empty()),
            group: self.group.filter(|name| !name.is_empty()),
        })
    }
}

/// Returns `root` with the settings of its section `main` added at the top, where they override any of the same name.
///
/// An overridden value is thus never read, and may be malformed.
fn with_main_at_the_top(root: &ConfigNode) -> Result<ConfigNode, ConfigError> {
    let raw_config: RawMainLocationConfig = root.object_reader()?.read()?;
    let main = resolve_section(root, "main", raw_config.main.as_ref(), raw_config.main_file.as_ref())?;
    let mut reader = main.object_reader()?;
    reader.read::<RawMainConfig>()?;
    let entries = root.entries()?.iter().cloned().chain(reader.read_entries()).collect::<Vec<_>>();
    reader.finish();
    Ok(root.with_entries(entries))
}

/// Adds Solanum's sources or outputs to a section. Each is named after its type, and numbered if that name is taken.
fn add_solanum_items(section: &ConfigNode, items: Vec<ConfigNode>) -> Result<ConfigNode, ConfigError> {
    let mut entries = section.entries()?.to_vec();
    for item in items {
        let SolanumItemType { mut name } = item.object_reader()?.read()?;
        if entries.iter().any(|(taken, _)| *taken == name) {
            name = format!("{name} #{}", entries.len() + 1);
        }
        entries.push((name, item));
    }
    Ok(section.with_entries(entries))
}
