//! Builds the topology: the collectors, receivers, rules and sinks of a configuration, before they run.
//!
//! After a reload, a topology holds only the parts that have changed, and the names of the others.
//!
//! A part is native (built in) or a guest (a running WebAssembly module). A planned part has been built, but not
//! started. A chain is what one configuration key `process_messages` sets up, and a round is one call of a collector.

use std::collections::HashSet;
use std::path::Path;

use ccrt_config::{AgentConfig, ConfigError, ConfigNode, ConfigValue, MainConfig};
use ccrt_pipeline::{ModuleRegistry, ProcessContext, ProcessorChain, TableSet};
use ccrt_receivers::Receiver;
use ccrt_sinks::{SinkConfig, SinkRegistry, SpoolDefaults};
use serde::Deserialize;

use crate::collector::{AgentStatusSource, ScheduledCollector};
use crate::config_diff::{ConfigDiff, peer_fingerprint};
use crate::router_config::RouterConfig;
use crate::run::RunMode;

/// The checked and built parts of one configuration, which the router's thread then starts.
pub(crate) struct Topology {
    pub(crate) main: MainConfig,
    pub(crate) collectors: Vec<PlannedCollector>,
    pub(crate) peers: PlannedPeers,
    pub(crate) router: RouterConfig,
    pub(crate) tables: TableSet,
}

/// The collector that is to run for one entry of the configuration key `collectors`.
pub(crate) struct PlannedCollector {
    pub(crate) name: String,
    /// The collector to start. `None` means that the running one of this name stays.
    pub(crate) new: Option<ScheduledCollector>,
}

/// The receiver and the rules that are to run for one entry of the configuration key `receivers`. Each field that is
/// `None` keeps what runs under this name.
pub(crate) struct PlannedReceiver {
    pub(crate) name: String,
    pub(crate) new: Option<Receiver>,
    /// The chain that all of the receiver's messages pass.
    pub(crate) new_chain: Option<ProcessorChain>,
    pub(crate) new_host_chains: Option<Vec<HostChain>>,
}

/// The sink and the rules that are to run for one entry of the configuration key `sinks`. Each field that is `None`
/// keeps what runs under this name.
pub(crate) struct PlannedSink {
    pub(crate) name: String,
    pub(crate) new: Option<SinkConfig>,
    /// The chain that messages pass just before this sink.
    pub(crate) new_chain: Option<ProcessorChain>,
}

/// The rules for the messages of some of the hosts that a receiver polls. They run before the receiver's own.
pub(crate) struct HostChain {
    pub(crate) hostnames: HashSet<String>,
    pub(crate) chain: ProcessorChain,
}

/// The receivers and sinks (together, peers) that are to run. These parts have sockets and files to open first.
pub(crate) struct PlannedPeers {
    pub(crate) receivers: Vec<PlannedReceiver>,
    pub(crate) sinks: Vec<PlannedSink>,
    is_open: bool,
}

impl PlannedPeers {
    /// Opens the listeners and files of the new receivers and sinks. A second call does nothing.
    ///
    /// In [`RunMode::Once`], this also discards the receivers that don't poll.
    pub(crate) fn open(&mut self, mode: RunMode) -> Result<(), ConfigError> {
        if self.is_open {
            return Ok(());
        }
        self.is_open = true;
        for planned in &mut self.receivers {
            if mode == RunMode::Once {
                // A receiver that waits for senders would never finish a single round.
                planned.new.take_if(|receiver| !receiver.is_polling());
            }
            if let Some(receiver) = &mut planned.new {
                receiver.open()?;
            }
        }
        for planned in &mut self.sinks {
            if let Some(sink) = &mut planned.new {
                sink.open()?;
            }
        }
        Ok(())
    }
}

/// The rules of a receiver or a sink, as written in the configuration file. The entry's other keys are read elsewhere.
#[derive(Deserialize)]
struct RawPeerRulesConfig {
    process_messages: Option<ConfigNode>,
}

/// A half-built [`Topology`], whose native parts can be opened as root before any guest starts.
pub(crate) struct TopologyBuilder {
    config: AgentConfig,
    diff: ConfigDiff,
    /// One item for each entry of `collectors`. For a guest, the item's `new` is still `None`.
    collectors: Vec<PlannedCollector>,
    peers: PlannedPeers,
}

impl TopologyBuilder {
    /// Reads the native collectors, the receivers and the sinks that `diff` finds new or changed.
    pub(crate) fn read(
        config: AgentConfig,
        context: &ProcessContext,
        sink_registry: &SinkRegistry,
        mut diff: ConfigDiff,
        agent_status: AgentStatusSource,
    ) -> Result<Self, ConfigError> {
        let collectors = read_native_collectors(&config, context, &mut diff, &agent_status)?;
        let receivers = read_receivers(&config.receivers, &mut diff)?;
        let sinks = read_sinks(&config, context, sink_registry, &mut diff)?;
        Ok(Self { config, diff, collectors, peers: PlannedPeers { receivers, sinks, is_open: false } })
    }

    pub(crate) fn config(&self) -> &AgentConfig {
        &self.config
    }

    /// Lets each new native collector open the hardware that needs root.
    pub(crate) fn open_hardware(&mut self) {
        for planned in &mut self.collectors {
            if let Some(collector) = &mut planned.new {
                collector.open();
            }
        }
    }

    pub(crate) fn open_peers(&mut self, mode: RunMode) -> Result<(), ConfigError> {
        self.peers.open(mode)
    }

    /// Starts the guests that are new or have changed. Returns the topology, and the fingerprints of all its parts.
    pub(crate) fn start_guests(mut self, modules: &ModuleRegistry) -> Result<(Topology, ConfigDiff), ConfigError> {
        self.subscribe_guests_to_collectors(modules)?;
        self.start_guest_collectors(modules)?;
        let router = RouterConfig::read(&self.config.router, &self.config.sinks, modules, &mut self.diff)?;
        self.start_peer_chains(modules)?;

        let Self { config, diff, collectors, peers } = self;
        if peers.sinks.is_empty() {
            let advice = r#"there is no sink; for a start, use "sinks": {"out": {"type": "stdout"}}"#;
            return Err(config.sinks.error(advice));
        }
        if collectors.is_empty() && peers.receivers.is_empty() {
            config.collectors.warn(config.collectors.error("there is no collector or receiver"));
        }
        Ok((Topology { main: config.main, collectors, peers, router, tables: modules.tables().clone() }, diff))
    }

    /// Makes a native collector keep its latest round if the configuration permits a module to read that collector.
    fn subscribe_guests_to_collectors(&self, modules: &ModuleRegistry) -> Result<(), ConfigError> {
        let entries = self.config.collectors.entries()?;
        for deployment in modules.deployments() {
            for (name, grant) in &deployment.settings().grants.collectors {
                match entries.iter().find(|(candidate, _)| candidate == name) {
                    Some((_, entry)) if ScheduledCollector::is_native(name, entry)? => {
                        modules.latest_rounds().subscribe(name);
                    }
                    _ => return Err(grant.error("there is no such native collector in \"collectors\"")),
                }
            }
        }
        Ok(())
    }

    fn start_guest_collectors(&mut self, modules: &ModuleRegistry) -> Result<(), ConfigError> {
        let defaults = &self.config.defaults;
        for (planned, (name, entry)) in self.collectors.iter_mut().zip(self.config.collectors.entries()?) {
            if !ScheduledCollector::is_native(name, entry)? {
                let mut inputs = defaults.clone();
                inputs.push(entry.clone());
                let fingerprint = modules.fingerprint(&entry.with_value(ConfigValue::List(inputs)));
                let start = || ScheduledCollector::read(name, entry, defaults, modules);
                planned.new = self.diff.build_if_changed(format!("collector.{name}"), fingerprint, start)?;
            }
            if let Some(collector) = &mut planned.new {
                collector.latest_rounds = modules.latest_rounds().clone();
            }
        }
        Ok(())
    }

    /// Starts the chains of the receivers and the sinks.
    fn start_peer_chains(&mut self, modules: &ModuleRegistry) -> Result<(), ConfigError> {
        for (planned, (name, entry)) in self.peers.receivers.iter_mut().zip(self.config.receivers.entries()?) {
            planned.new_chain = start_chain(&format!("receiver.{name}"), entry, modules, &mut self.diff)?;
            let start = || start_host_chains(name, entry, modules);
            let part = format!("hosts of receiver.{name}");
            planned.new_host_chains = self.diff.build_if_changed(part, modules.fingerprint(entry), start)?;
        }
        for (planned, (name, entry)) in self.peers.sinks.iter_mut().zip(self.config.sinks.entries()?) {
            planned.new_chain = start_chain(&format!("sink.{name}"), entry, modules, &mut self.diff)?;
        }
        Ok(())
    }
}

fn read_native_collectors(
    config: &AgentConfig,
    context: &ProcessContext,
    diff: &mut ConfigDiff,
    agent_status: &AgentStatusSource,
) -> Result<Vec<PlannedCollector>, ConfigError> {
    let duration = config.main.duration;
    let mut collectors = Vec::new();
    for (name, entry) in config.collectors.entries()? {
        let mut new = None;
        if ScheduledCollector::is_native(name, entry)? {
            let mut fingerprint = entry.to_json();
            // Only likwid measures over the configuration key `duration`, so changing it restarts no other collector.
            if name == "likwid" {
                fingerprint += &format!("{duration:?}");
            }
            let read =
                || ScheduledCollector::native(name, entry, context.host.clone(), duration, Some(agent_status.clone()));
            new = diff.build_if_changed(format!("collector.{name}"), fingerprint, read)?;
        }
        collectors.push(PlannedCollector { name: name.clone(), new });
    }
    Ok(collectors)
}

fn read_receivers(section: &ConfigNode, diff: &mut ConfigDiff) -> Result<Vec<PlannedReceiver>, ConfigError> {
    let mut receivers = Vec::new();
    for (name, entry) in section.entries()? {
        let read = || ccrt_receivers::configure(name, entry);
        let new = diff.build_if_changed(format!("receiver.{name}"), peer_fingerprint(entry), read)?;
        receivers.push(PlannedReceiver { name: name.clone(), new, new_chain: None, new_host_chains: None });
    }
    Ok(receivers)
}

fn read_sinks(
    config: &AgentConfig,
    context: &ProcessContext,
    registry: &SinkRegistry,
    diff: &mut ConfigDiff,
) -> Result<Vec<PlannedSink>, ConfigError> {
    let directory = context.state_directory.as_ref().map(|folder| folder.join("spool"));
    let spool = SpoolDefaults { directory, options: config.spool.clone() };
    let spool_fingerprint = config.spool.as_ref().map(ConfigNode::to_json).unwrap_or_default();

    let mut sinks = Vec::new();
    for (name, entry) in config.sinks.entries()? {
        let fingerprint = peer_fingerprint(entry) + &spool_fingerprint;
        let new =
            diff.build_if_changed(format!("sink.{name}"), fingerprint, || registry.configure(name, entry, &spool))?;
        sinks.push(PlannedSink { name: name.clone(), new, new_chain: None });
    }
    if context.keeps_state
        && let Some(directory) = &spool.directory
    {
        warn_of_orphaned_spools(directory, &sinks);
    }
    Ok(sinks)
}

/// Starts the `process_messages` of a receiver's or a sink's entry. `None` means that the running chain stays.
fn start_chain(
    place: &str,
    entry: &ConfigNode,
    modules: &ModuleRegistry,
    diff: &mut ConfigDiff,
) -> Result<Option<ProcessorChain>, ConfigError> {
    let RawPeerRulesConfig { process_messages } = entry.object_reader()?.read()?;
    let fingerprint = process_messages.as_ref().map(|rules| modules.fingerprint(rules)).unwrap_or_default();
    let start = || ProcessorChain::read(place, process_messages.as_ref(), modules);
    diff.build_if_changed(format!("rules of {place}"), fingerprint, start)
}

fn start_host_chains(name: &str, entry: &ConfigNode, modules: &ModuleRegistry) -> Result<Vec<HostChain>, ConfigError> {
    let mut chains = Vec::new();
    for (index, rules) in ccrt_receivers::configure(name, entry)?.host_rules().iter().enumerate() {
        let place = format!("receiver.{name}.{}", index + 1);
        let chain = ProcessorChain::read(&place, Some(&rules.process_messages), modules)?;
        chains.push(HostChain { hostnames: rules.hostnames.iter().cloned().collect(), chain });
    }
    Ok(chains)
}

/// Warns about each spool (a sink's queue on disk) with messages that no sink will send, because its sink was renamed,
/// removed or moved.
fn warn_of_orphaned_spools(spool_directory: &Path, sinks: &[PlannedSink]) {
    let Ok(folders) = spool_directory.read_dir() else { return };
    for folder in folders.flatten() {
        let path = folder.path();
        let owner = sinks.iter().find(|sink| folder.file_name() == *ccrt_system::escape_file_name(&sink.name));
        let is_in_use = match owner {
            Some(PlannedSink { new: Some(sink), .. }) => sink.spools_to(&path),
            Some(PlannedSink { new: None, .. }) => true,
            None => false,
        };
        if !is_in_use && has_log_segment(&path) {
            tracing::warn!("{} holds messages, but is no sink's spool", path.display());
        }
    }
}

fn has_log_segment(folder: &Path) -> bool {
    let Ok(files) = folder.read_dir() else { return false };
    files.flatten().any(|file| file.path().extension().is_some_and(|ending| ending == "log"))
}
