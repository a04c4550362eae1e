//! The agent's main file: in the manual's flat shape, in the current one with `main`, or Solanum's.

use std::path::PathBuf;
use std::time::Duration;

use crate::{ConfigError, ConfigNode, ConfigValue, ObjectReader};

/// One thread serves all sockets, and can feed no more than this.
const MAX_THREADS: usize = 16;

/// The settings under `main`, or at the top of a flat file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MainConfig {
    /// The time from one round of collectors to the next.
    pub interval: Duration,
    /// How long a collector that measures over time takes.
    pub duration: Duration,
    /// Where compiled modules and guests' state are kept.
    pub state_directory: Option<PathBuf>,
    /// The bound of the series table.
    pub max_series: Option<usize>,
    /// How many threads share the work on received messages.
    pub threads: usize,
    /// Whether rounds begin when the wall clock is a multiple of their period.
    pub is_aligned: bool,
    /// The hardware threads to run on.
    pub cpus: Option<Vec<usize>>,
    /// Who to become once everything that needs root is open.
    pub user: Option<String>,
    /// Likewise.
    pub group: Option<String>,
}

/// The sections of the agent's configuration. Their owners read them further.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each field is the section of the same name")]
pub struct AgentConfig {
    pub main: MainConfig,
    pub modules: ConfigNode,
    pub collectors: ConfigNode,
    pub receivers: ConfigNode,
    pub router: ConfigNode,
    pub sinks: ConfigNode,
    pub spool: Option<ConfigNode>,
    pub admin: Option<ConfigNode>,
    pub fleet: Option<ConfigNode>,
    pub trusted_keys: Vec<ConfigNode>,
    /// The attributes for every event of Solanum's sources, one object per file.
    pub defaults: Vec<ConfigNode>,
}

impl AgentConfig {
    /// Reads the main file's content, and the files that it names. A missing section is empty.
    pub fn from_root(root: &ConfigNode) -> Result<Self, ConfigError> {
        let mut top = root.table()?;
        let main = read_section(&mut top, "main", "main-file")?;
        let mut main = main.table()?;
        let config = Self {
            spool: main.child("spool").or(top.child("spool")).cloned(),
            main: read_main(main, &mut top)?,
            admin: top.child("admin").cloned(),
            fleet: top.child("fleet").cloned(),
            trusted_keys: top.or_default("trusted_keys")?,
            modules: read_section(&mut top, "modules", "modules-file")?,
            collectors: with_list(&read_section(&mut top, "collectors", "collectors-file")?, top.child("sources"))?,
            receivers: read_section(&mut top, "receivers", "receivers-file")?,
            router: read_section(&mut top, "router", "router-file")?,
            sinks: with_list(&read_section(&mut top, "sinks", "sinks-file")?, top.child("outputs"))?,
            defaults: top.child("defaults").map_or(&[][..], ConfigNode::one_or_many).to_vec(),
        };
        top.finish();
        Ok(config)
    }
}

/// A section is inline, or in the file that either of its keys names.
pub fn read_section(
    top: &mut ObjectReader<'_>,
    key: &'static str,
    file_key: &'static str,
) -> Result<ConfigNode, ConfigError> {
    match (top.child(key), top.child(file_key)) {
        (Some(_), Some(file)) => Err(file.key_problem(format!("give either \"{key}\" or \"{file_key}\", not both"))),
        (Some(node), None) | (None, Some(node)) => match node.json() {
            ConfigValue::Text(name) if name.is_empty() => Ok(node.with_json(ConfigValue::Null)),
            ConfigValue::Text(_) => node.read_named_file(),
            ConfigValue::Object(_) => Ok(node.clone()),
            _ => Err(node.expected("an object or the name of a file")),
        },
        (None, None) => Ok(top.node().with_json(ConfigValue::Null)),
    }
}

/// Adds the items of one of Solanum's lists to a section, each named after its type.
fn with_list(section: &ConfigNode, list: Option<&ConfigNode>) -> Result<ConfigNode, ConfigError> {
    let mut entries = section.entries()?.to_vec();
    for item in list.map(ConfigNode::get::<Vec<ConfigNode>>).transpose()?.unwrap_or_default() {
        let kind: String = item.table()?.required("type")?;
        let is_free = |name: &String| entries.iter().all(|entry| entry.0 != *name);
        let name = Some(kind.clone()).filter(is_free).unwrap_or_else(|| format!("{kind} #{}", entries.len() + 1));
        entries.push((name, item));
    }
    Ok(section.with_json(ConfigValue::Object(entries)))
}

/// Each key may stand in `main` or at the top.
fn read_main<'a>(mut main: ObjectReader<'a>, top: &mut ObjectReader<'a>) -> Result<MainConfig, ConfigError> {
    let [interval, duration, state_directory, max_series, threads, align, cpus, user, group] =
        ["interval", "duration", "state_directory", "max_series", "threads", "align", "cpus", "user", "group"]
            .map(|key| main.child(key).or(top.child(key)));
    main.finish();
    let interval = interval.map(ConfigNode::positive_duration).transpose()?.unwrap_or(Duration::from_secs(10));
    let duration = match duration {
        Some(node) if node.positive_duration()? > interval => {
            return Err(node.problem("must not be longer than the interval"));
        }
        Some(node) => node.positive_duration()?,
        None => interval.min(Duration::from_secs(1)),
    };
    let name = |node: Option<&ConfigNode>| {
        Ok(node.map(ConfigNode::get::<String>).transpose()?.filter(|name| !name.is_empty()))
    };
    Ok(MainConfig {
        interval,
        duration,
        state_directory: state_directory.map(ConfigNode::get).transpose()?,
        max_series: max_series.map(ConfigNode::get).transpose()?,
        threads: threads.map_or(Ok(1), read_threads)?,
        is_aligned: align.map_or(Ok(false), ConfigNode::get)?,
        cpus: cpus.map(read_cpus).transpose()?,
        user: name(user)?,
        group: name(group)?,
    })
}

fn read_threads(node: &ConfigNode) -> Result<usize, ConfigError> {
    let threads = Some(node.get()?).filter(|threads| (1..=MAX_THREADS).contains(threads));
    threads.ok_or_else(|| node.expected(format_args!("a number from 1 to {MAX_THREADS}")))
}

/// A list of numbers, or the kernel's form.
fn read_cpus(node: &ConfigNode) -> Result<Vec<usize>, ConfigError> {
    let ConfigValue::Text(text) = node.json() else { return node.one_or_many().iter().map(ConfigNode::get).collect() };
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let first: u16 = first.trim().parse().ok()?;
        let last: u16 = last.trim().parse().ok()?;
        (first <= last).then_some(usize::from(first)..=last.into())
    };
    let ranges = text.split(',').take(1024).map(range).collect::<Option<Vec<_>>>();
    Ok(ranges.ok_or_else(|| node.expected("hardware threads, such as \"0-1,64\""))?.into_iter().flatten().collect())
}
