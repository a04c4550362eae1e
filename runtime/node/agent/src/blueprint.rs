//! Reads the whole configuration into parts that aren't running yet.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc;

use ccrt_config::{AgentConfig, Json, MainConfig, Node, Problem};
use ccrt_receivers::{HostRules, Receiver};
use ccrt_sinks::{Sink, SpoolDefaults};

use crate::control::Settled;
use crate::entrance::HostChains;
use crate::inlet::{Event, Inlet};
use crate::marks::{Marks, mark_of_peer};
use crate::router::RouterPlan;
use crate::{Agent, Chain, Control, Mode, Modules, Source, Surroundings};

/// For each thread that routes.
const WAITING_EVENTS: usize = 64;

/// A collector, receiver or sink. Without a new one, that of this name keeps running.
pub(crate) struct Planned<T> {
    pub(crate) name: String,
    pub(crate) new: Option<T>,
    /// Likewise for the rules of a receiver or sink.
    pub(crate) new_chain: Option<Chain>,
}

/// The receivers and the sinks.
pub(crate) struct Peers {
    pub(crate) receivers: Vec<Planned<Receiver>>,
    /// For each receiver, unless they stay.
    pub(crate) host_chains: Vec<Option<HostChains>>,
    pub(crate) sinks: Vec<Planned<Sink>>,
    is_open: bool,
}

/// All that the router's thread needs to run a configuration.
pub(crate) struct Blueprint {
    pub(crate) main: MainConfig,
    pub(crate) sources: Vec<Planned<Source>>,
    pub(crate) peers: Peers,
    pub(crate) router: RouterPlan,
}

/// The parts of a configuration that need no guest.
pub(crate) struct Draft {
    config: AgentConfig,
    marks: Marks,
    /// The guests among them are still missing.
    sources: Vec<Planned<Source>>,
    peers: Peers,
}

/// A configuration whose guests haven't started.
pub struct Outline {
    draft: Draft,
    surroundings: Surroundings,
    events: (Inlet, mpsc::Receiver<Event>),
}

impl Outline {
    /// Checks the native collectors, the receivers and the sinks. Opens nothing and starts no thread.
    pub fn new(config: AgentConfig, mut surroundings: Surroundings) -> Result<Self, Problem> {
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
    pub fn open_peers(&mut self, mode: Mode) -> Result<(), Problem> {
        self.draft.peers.open(mode)
    }

    /// Loads the modules, and starts a guest in each place that names one.
    pub fn start_guests(self) -> Result<Agent, Problem> {
        let Self { draft, surroundings, events: (inlet, events) } = self;
        let (blueprint, settled) = draft.finish(Modules::new(surroundings))?;
        Ok(Agent { blueprint, control: Arc::new(Control::new(inlet, settled)), events })
    }
}

fn plan<T>(
    section: &Node,
    mut read: impl FnMut(&str, &Node) -> Result<Option<T>, Problem>,
) -> Result<Vec<Planned<T>>, Problem> {
    let planned =
        |(name, entry): &(String, Node)| Ok(Planned { name: name.clone(), new: read(name, entry)?, new_chain: None });
    section.entries()?.iter().map(planned).collect()
}

impl Draft {
    pub(crate) fn read(
        config: AgentConfig,
        surroundings: &Surroundings,
        mut marks: Marks,
        inlet: &Inlet,
    ) -> Result<Self, Problem> {
        let sources = plan(&config.collectors, |name, entry| {
            if !Source::is_native(name, entry)? {
                return Ok(None);
            }
            let duration = Some(config.main.duration).filter(|_| name == "likwid");
            marks.if_changed(format!("collector.{name}"), format!("{}{duration:?}", entry.to_json()), || {
                Source::native(name, entry, surroundings.host.clone(), config.main.duration, Some(inlet))
            })
        })?;
        let receivers = plan(&config.receivers, |name, entry| {
            marks.if_changed(format!("receiver.{name}"), mark_of_peer(entry), || ccrt_receivers::configure(name, entry))
        })?;
        let directory = surroundings.state_directory.as_ref().map(|folder| folder.join("spool"));
        let spool = SpoolDefaults { directory, options: config.spool.clone() };
        let sinks = plan(&config.sinks, |name, entry| {
            let mark = format!("{}{:?}", mark_of_peer(entry), spool.options.as_ref().map(Node::to_json));
            marks.if_changed(format!("sink.{name}"), mark, || ccrt_sinks::configure(name, entry, &spool))
        })?;
        if surroundings.keeps_state {
            warn_of_orphans(spool.directory, &sinks);
        }
        Ok(Self { config, marks, sources, peers: Peers { receivers, host_chains: Vec::new(), sinks, is_open: false } })
    }

    pub(crate) fn open_hardware(&mut self) {
        self.sources.iter_mut().filter_map(|planned| planned.new.as_mut()).for_each(Source::open);
    }

    /// `modules` has none of the section's modules yet.
    pub(crate) fn finish(self, mut modules: Modules) -> Result<(Blueprint, Settled), Problem> {
        let Self { config, mut marks, mut sources, mut peers } = self;
        let trusted_keys = config.trusted_keys.iter().map(Node::parsed).collect::<Result<_, _>>()?;
        modules.read(&config.modules)?;

        let collectors = config.collectors.entries()?;
        for (name, grant) in modules.slots().flat_map(|slot| &slot.settings().grants.collectors) {
            match collectors.iter().find(|collector| collector.0 == *name) {
                Some((_, entry)) if Source::is_native(name, entry)? => modules.board().subscribe(name),
                _ => return Err(grant.problem("there is no such native collector in \"collectors\"")),
            }
        }
        for (planned, (name, entry)) in sources.iter_mut().zip(collectors) {
            if !Source::is_native(name, entry)? {
                let mark = modules
                    .mark(&entry.with_json(Json::List([&config.defaults[..], std::slice::from_ref(entry)].concat())));
                let start = || Source::read(name, entry, &config.defaults, &modules);
                planned.new = marks.if_changed(format!("collector.{name}"), mark, start)?;
            }
            for source in &mut planned.new {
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
    section: &Node,
    modules: &Modules,
    marks: &mut Marks,
) -> Result<(), Problem> {
    for (planned, (name, entry)) in parts.iter_mut().zip(section.entries()?) {
        let place = format!("{kind}.{name}");
        let rules = entry.table()?.child("process_messages");
        let mark = rules.map(|rules| modules.mark(rules)).unwrap_or_default();
        planned.new_chain =
            marks.if_changed(format!("rules of {place}"), mark, || Chain::read(&place, rules, modules))?;
    }
    Ok(())
}

fn read_host_chains(name: &str, entry: &Node, modules: &Modules) -> Result<HostChains, Problem> {
    let read = |(rules, number): (&HostRules, usize)| {
        let chain = Chain::read(&format!("receiver.{name}.{number}"), Some(&rules.process_messages), modules)?;
        Ok((rules.hostnames.iter().cloned().collect(), chain))
    };
    ccrt_receivers::configure(name, entry)?.host_rules().iter().zip(1..).map(read).collect()
}

/// A sink that was renamed or removed, or that no longer spools there, leaves its spool behind.
fn warn_of_orphans(spools: Option<PathBuf>, sinks: &[Planned<Sink>]) {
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
    pub(crate) fn open(&mut self, mode: Mode) -> Result<(), Problem> {
        if std::mem::replace(&mut self.is_open, true) {
            return Ok(());
        }
        for planned in self.receivers.iter_mut().filter(|_| mode == Mode::Once) {
            planned.new.take_if(|receiver| !receiver.polls());
        }
        self.receivers.iter_mut().filter_map(|planned| planned.new.as_mut()).try_for_each(Receiver::open)?;
        self.sinks.iter_mut().filter_map(|planned| planned.new.as_mut()).try_for_each(Sink::open)
    }
}
