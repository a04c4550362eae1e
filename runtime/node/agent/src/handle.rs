//! Lets other threads stop, inspect and reload a running agent.
//!
//! An agent's parts are its collectors, receivers, rules and sinks. Each is native (built in) or a guest (a running
//! WebAssembly module).

use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use ccrt_api::{AgentStatus, FiringAlert, TapRequest};
use ccrt_config::{AgentConfig, ConfigError, ConfigNode};
use ccrt_local_jobs::JOB_COLUMNS;
use ccrt_pipeline::{ModuleHost, ModuleLoad, ProcessContext, SharedModules, TapError};
use ccrt_sinks::SinkRegistry;
use ccrt_system::lock;

use crate::config_diff::{ConfigDiff, peer_fingerprint};
use crate::event::{RouterEvent, RouterSender};
use crate::run::RunMode;
use crate::topology::{Topology, TopologyBuilder};

/// The name of a configuration key that takes effect only at the start, and the key's value as text. A reload compares
/// the values, to warn that a change needs a restart.
type FixedKey = (&'static str, String);

/// The handle through which other threads stop, inspect and reload a running agent. Every call may block, so none
/// belongs on a thread that serves sockets.
pub struct AgentHandle {
    router: RouterSender,
    context: ProcessContext,
    sinks: SinkRegistry,
    modules: SharedModules,
    /// The record of the running parts, by which a reload finds the changed ones. A reload holds this lock throughout,
    /// so reloads take turns.
    running: Mutex<ConfigDiff>,
    /// The keys that a reload can't change, as they were at the start.
    fixed_keys: [FixedKey; 8],
}

impl AgentHandle {
    /// Returns the handle, and the events that the router's thread has to handle.
    pub(crate) fn new(
        config: &AgentConfig,
        context: ProcessContext,
        sinks: SinkRegistry,
    ) -> (Self, Receiver<RouterEvent>) {
        let (router, events) = RouterSender::channel(config.main.threads);
        let handle = Self {
            router,
            modules: SharedModules::new(context.clone()),
            context,
            sinks,
            running: Mutex::default(),
            fixed_keys: fixed_keys(config),
        };
        handle.modules.read().tables().set_local_job_columns(&JOB_COLUMNS);
        (handle, events)
    }

    pub(crate) fn router(&self) -> &RouterSender {
        &self.router
    }

    pub(crate) fn context(&self) -> &ProcessContext {
        &self.context
    }

    /// Makes the agent finish its rounds, drain its sinks and return from `run`.
    pub fn stop(&self) {
        self.router.send(RouterEvent::Stop);
    }

    /// Returns the health and the counters of every part. This waits until the agent runs.
    ///
    /// `None` means that the agent has stopped.
    pub fn status(&self) -> Option<AgentStatus> {
        self.router.request(RouterEvent::Status)
    }

    /// Returns the alerts that are firing, the oldest first.
    pub fn firing_alerts(&self) -> Vec<FiringAlert> {
        crate::alerts::firing_alerts(self.modules.read().tables().firing_alerts())
    }

    /// Changes over to another configuration, between two batches.
    ///
    /// The parts that haven't changed keep running. If the new configuration is invalid, nothing changes.
    pub fn reload(&self, root: &ConfigNode) -> Result<(), ConfigError> {
        let mut running = lock(&self.running);
        let config = AgentConfig::from_root(root)?;
        let new_fixed_keys = fixed_keys(&config);

        let mut builder = self.read_native_parts(config, running.for_next_config())?;
        builder.open_hardware();
        let mut modules = self.load_modules_of(builder.config())?;
        let (mut topology, diff) = builder.start_guests(modules.registry())?;
        topology.peers.open(RunMode::Forever)?;

        for ((key, old), (_, new)) in self.fixed_keys.iter().zip(&new_fixed_keys) {
            if old != new {
                tracing::warn!("the change to \"{key}\" takes effect at the next start");
            }
        }
        modules.commit();
        *running = diff;
        match self.router.request(|reply| RouterEvent::Reload { topology: Box::new(topology), reply }) {
            Some(result) => result,
            None => Err(ConfigError::new("the agent has stopped")),
        }
    }

    /// Reads the parts of `config` that need no guest, and leaves out those that `diff` finds unchanged.
    pub(crate) fn read_native_parts(
        &self,
        config: AgentConfig,
        diff: ConfigDiff,
    ) -> Result<TopologyBuilder, ConfigError> {
        let router = self.router.clone();
        let agent_status = Arc::new(move || router.request(RouterEvent::Status));
        TopologyBuilder::read(config, &self.context, &self.sinks, diff, agent_status)
    }

    /// Completes the first configuration, and records it as the running one.
    pub(crate) fn start_guests(&self, builder: TopologyBuilder) -> Result<Topology, ConfigError> {
        let mut running = lock(&self.running);
        let mut modules = self.load_modules_of(builder.config())?;
        let (topology, diff) = builder.start_guests(modules.registry())?;
        modules.commit();
        *running = diff;
        Ok(topology)
    }

    fn load_modules_of(&self, config: &AgentConfig) -> Result<ModuleLoad<'_>, ConfigError> {
        let trusted_keys = config.trusted_keys.iter().map(ConfigNode::parsed).collect::<Result<_, _>>()?;
        self.load_modules(&config.modules, &config.tables, trusted_keys)
    }
}

impl ModuleHost for AgentHandle {
    fn modules(&self) -> &SharedModules {
        &self.modules
    }

    fn tap(&self, request: TapRequest, lines: tokio::sync::mpsc::Sender<Bytes>) -> Result<(), TapError> {
        match self.router.request(|reply| RouterEvent::Tap { request, lines, reply }) {
            Some(result) => result,
            None => Err(TapError::Stopped("agent")),
        }
    }
}

fn fixed_keys(config: &AgentConfig) -> [FixedKey; 8] {
    let main = &config.main;
    [
        ("state_directory", format!("{:?}", main.state_directory)),
        ("max_series", format!("{:?}", main.max_series)),
        ("threads", main.threads.to_string()),
        ("user", format!("{:?}", main.user)),
        ("group", format!("{:?}", main.group)),
        ("cpus", format!("{:?}", main.cpus)),
        ("admin", config.admin.as_ref().map(peer_fingerprint).unwrap_or_default()),
        ("fleet", config.fleet.as_ref().map(ConfigNode::to_json).unwrap_or_default()),
    ]
}
