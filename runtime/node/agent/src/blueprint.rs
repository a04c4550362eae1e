//! Reads the whole configuration into parts that aren't running yet.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc;

use ccrt_config::{AgentConfig, ConfigError, ConfigNode, ConfigValue, MainConfig};
use ccrt_receivers::{HostRules, Receiver};
use ccrt_sinks::{SinkConfig, SpoolDefaults};

use crate::control::Settled;
use crate::entrance::HostChains;
use crate::inlet::{Event, Inlet};
use crate::marks::{Marks, mark_of_peer};
use crate::router::RouterPlan;
use crate::{Agent, AgentHandle, ModuleRegistry, ProcessContext, ProcessorChain, RunMode, ScheduledCollector};

/// For each thread that routes.
const WAITING_EVENTS: usize = 64;

/// A collector, receiver or sink. Without a new one, that of this name keeps running.
pub(crate) struct Planned<T> {
    pub(crate) name: String,
    pub(crate) new: Option<T>,
    /// Likewise for the rules of a receiver or sink.
    pub(crate) new_chain: Option<ProcessorChain>,
}

/// The receivers and the sinks.
pub(crate) struct Peers {
    pub(crate) receivers: Vec<Planned<Receiver>>,
    /// For each receiver, unless they stay.
    pub(crate) host_chains: Vec<Option<HostChains>>,
    pub(crate) sinks: Vec<Planned<SinkConfig>>,
    is_open: bool,
}

/// All that the router's thread needs to run a configuration.
pub(crate) struct Blueprint {
    pub(crate) main: MainConfig,
    pub(crate) sources: Vec<Planned<ScheduledCollector>>,
    pub(crate) peers: Peers,
    pub(crate) router: RouterPlan,
}

/// The parts of a configuration that need no guest.
pub(crate) struct Draft {
    config: AgentConfig,
    marks: Marks,
    /// The guests among them are still missing.
    sources: Vec<Planned<ScheduledCollector>>,
    peers: Peers,
}

/// A configuration whose guests haven't started.
pub struct PreparedAgent {
    draft: Draft,
    surroundings: ProcessContext,
    events: (Inlet, mpsc::Receiver<Event>),
}

impl PreparedAgent {
    /// Checks the native collectors, the receivers and the sinks. Opens nothing and starts no thread.
    pub fn new(config: AgentConfig, mut surroundings: ProcessContext) -> Result<Self, ConfigError> {
        surroundings.state_directory = config.main.state_directory.clone().or(surroundings.state_directory);
        let (sender, events) = mpsc::sync_channel(WAITING_EVENTS * config.main.threads);
        let inlet = Inlet(sender);
        Ok(Self {
            draft: Draft::read(config, &surroundings, Marks::default(), &inlet)?,
            surroundings,
            events: (inlet, events),
        })
    }

    /// The sections of the configuration.
    pub fn config(&self) -> &AgentConfig {
        &self.draft.config
    }

    /// Where the agent keeps what lasts.
    pub fn state_directory(&self) -> Option<&Path> {
        self.surroundings.state_directory.as_deref()
    }

    /// Lets the collectors open what needs root. Call it before any other thread starts.
    pub fn open_hardware(&mut self) {
        self.draft.open_hardware();
    }

    /// Opens listeners and files now, rather than when the agent runs.
    pub fn open_peers(&mut self, mode: RunMode) -> Result<(), ConfigError> {
        self.draft.peers.open(mode)
    }

    /// Loads the modules, and starts a guest in each place that names one.
    pub fn start_guests(self) -> Result<Agent, ConfigError> {
        let Self { draft, surroundings, events: (inlet, events) } = self;
        let (blueprint, settled) = draft.finish(ModuleRegistry::new(surroundings))?;
        Ok(Agent { blueprint, control: Arc::new(AgentHandle::new(inlet, settled)), events })
    }
}

fn plan<T>(
    section: &ConfigNode,
    mut read: impl FnMut(&str, &ConfigNode) -> Result<Option<T>, ConfigError>,
) -> Result<Vec<Planned<T>>, ConfigError> {
    let planned = |(name, entry): &(String, ConfigNode)| {
        Ok(Planned { name: name.clone(), new: read(name, entry)?, new_chain: None })
    };
    section.entries()?.iter().map(planned).collect()
}

impl Draft {
    pub(crate) fn read(
        config: AgentConfig,
        surroundings: &ProcessContext,
        mut marks: Marks,
        inlet: &Inlet,
    ) -> Result<Self, ConfigError> {
        let sources = plan(&config.collectors, |name, entry| {
            if !ScheduledCollector::is_native(name, entry)? {
                return Ok(None);
            }
            let duration = Some(config.main.duration).filter(|_| name == "likwid");
            marks.if_changed(format!("collector.{name}"), format!("{}{duration:?}", entry.to_json()), || {
                ScheduledCollector::native(name, entry, surroundings.host.clone(), config.main.duration, Some(inlet))
            })
        })?;
        let receivers = plan(&config.receivers, |name, entry| {
            marks.if_changed(format!("receiver.{name}"), mark_of_peer(entry), || ccrt_receivers::configure(name, entry))
        })?;
        let directory = surroundings.state_directory.as_ref().map(|folder| folder.join("spool"));
        let spool = SpoolDefaults { directory, options: config.spool.clone() };
        let sinks = plan(&config.sinks, |name, entry| {
            let mark = format!("{}{:?}", mark_of_peer(entry), spool.options.as_ref().map(ConfigNode::to_json));
            marks.if_changed(format!("sink.{name}"), mark, || ccrt_sinks::configure(name, entry, &spool))
        })?;
        if surroundings.keeps_state {
            warn_of_orphans(spool.directory, &sinks);
        }
        Ok(Self { config, marks, sources, peers: Peers { receivers, host_chains: Vec::new(), sinks, is_open: false } })
    }

    pub(crate) fn open_hardware(&mut self) {
        self.sources.iter_mut().filter_map(|planned| planned.new.as_mut()).for_each(ScheduledCollector::open);
    }

    /// `modules` has none of the section's modules yet.
    pub(crate) fn finish(self, mut modules: ModuleRegistry) -> Result<(Blueprint, Settled), ConfigError> {
        let Self { config, mut marks, mut sources, mut peers } = self;
        let trusted_keys = config.trusted_keys.iter().map(ConfigNode::parsed).collect::<Result<_, _>>()?;
        modules.read(&config.modules)?;

        let collectors = config.collectors.entries()?;
        for (name, grant) in modules.slots().flat_map(|slot| &slot.settings().grants.collectors) {
            match collectors.iter().find(|collector| collector.0 == *name) {
                Some((_, entry)) if ScheduledCollector::is_native(name, entry)? => modules.board().subscribe(name),
                _ => return Err(grant.problem("there is no such native collector in \"collectors\"")),
            }
        }
        for (planned, (name, entry)) in sources.iter_mut().zip(collectors) {
            if !ScheduledCollector::is_native(name, entry)? {
                let mark =
                    modules
                        .mark(&entry.with_json(ConfigValue::List(
                            [&config.defaults[..], std::slice::from_ref(entry)].concat(),
                        )));
                let start = || ScheduledCollector::read(name, entry, &config.defaults, &modules);
                planned.new = marks.if_changed(format!("collector.{name}"), mark, start)?;
            }
            if let Some(source) = &mut planned.new {
                source.board = modules.board().clone();
            }
        }
        let router = RouterPlan::read(&config.router, &modules, &mut marks)?;
        read_chains("receiver", &mut peers.receivers, &config.receivers, &modules, &mut marks)?;
        for (name, entry) in config.receivers.entries()? {
            let read = || read_host_chains(name, entry, &modules);
            peers.host_chains.push(marks.if_changed(format!("hosts of receiver.{name}"), modules.mark(entry), read)?);
        }
        read_chains("sink", &mut peers.sinks, &config.sinks, &modules, &mut marks)?;

        if peers.sinks.is_empty() {
            return Err(config
                .sinks
                .problem(r#"there is no sink; for a start, use "sinks": {"out": {"type": "stdout"}}"#));
        } else if sources.is_empty() && peers.receivers.is_empty() {
            config.collectors.warn(config.collectors.problem("there is no collector or receiver"));
        }
        let blueprint = Blueprint { main: config.main.clone(), sources, peers, router };
        Ok((blueprint, Settled { config, modules, marks, trusted_keys }))
    }
}

fn read_chains<T>(
    kind: &str,
    parts: &mut [Planned<T>],
    section: &ConfigNode,
    modules: &ModuleRegistry,
    marks: &mut Marks,
) -> Result<(), ConfigError> {
    for (planned, (name, entry)) in parts.iter_mut().zip(section.entries()?) {
        let place = format!("{kind}.{name}");
        let rules = entry.table()?.child("process_messages");
        let mark = rules.map(|rules| modules.mark(rules)).unwrap_or_default();
        planned.new_chain =
            marks.if_changed(format!("rules of {place}"), mark, || ProcessorChain::read(&place, rules, modules))?;
    }
    Ok(())
}

fn read_host_chains(name: &str, entry: &ConfigNode, modules: &ModuleRegistry) -> Result<HostChains, ConfigError> {
    let read = |(rules, number): (&HostRules, usize)| {
        let chain = ProcessorChain::read(&format!("receiver.{name}.{number}"), Some(&rules.process_messages), modules)?;
        Ok((rules.hostnames.iter().cloned().collect(), chain))
    };
    ccrt_receivers::configure(name, entry)?.host_rules().iter().zip(1..).map(read).collect()
}

/// A sink that was renamed or removed, or that no longer spools there, leaves its spool behind.
fn warn_of_orphans(spools: Option<PathBuf>, sinks: &[Planned<SinkConfig>]) {
    for folder in spools.iter().flat_map(std::fs::read_dir).flatten().flatten() {
        let owner = sinks.iter().find(|sink| folder.file_name() == *ccrt_system::file_name(&sink.name));
        let is_claimed = owner.is_some_and(|sink| sink.new.as_ref().is_none_or(|new| new.spools_to(&folder.path())));
        let mut files = folder.path().read_dir().into_iter().flatten().flatten();
        if !is_claimed && files.any(|file| file.path().extension().is_some_and(|ending| ending == "log")) {
            tracing::warn!("{} holds messages, but is no sink's spool", folder.path().display());
        }
    }
}

impl Peers {
    pub(crate) fn open(&mut self, mode: RunMode) -> Result<(), ConfigError> {
        if std::mem::replace(&mut self.is_open, true) {
            return Ok(());
        }
        for planned in self.receivers.iter_mut().filter(|_| mode == RunMode::Once) {
            planned.new.take_if(|receiver| !receiver.polls());
        }
        self.receivers.iter_mut().filter_map(|planned| planned.new.as_mut()).try_for_each(Receiver::open)?;
        self.sinks.iter_mut().filter_map(|planned| planned.new.as_mut()).try_for_each(SinkConfig::open)
    }
}
