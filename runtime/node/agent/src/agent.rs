//! Takes an agent from its configuration to its stop.
//!
//! A *guest* is a running WebAssembly module. The agent's *native parts* are those that need no guest: its built-in
//! collectors, its receivers and its sinks. *Peers* are the receivers and the sinks, and a *spool* is a sink's
//! queue on disk.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Receiver;

use ccrt_config::{AgentConfig, ConfigError, ConfigNode};
use ccrt_pipeline::{ModuleHost, ProcessContext};
use ccrt_sinks::SinkRegistry;

use crate::config_diff::ConfigDiff;
use crate::event::RouterEvent;
use crate::event_loop::EventLoop;
use crate::handle::AgentHandle;
use crate::run::{DeliverySummary, RunMode};
use crate::topology::{Topology, TopologyBuilder};

/// An agent in the first step of its start: its native parts are configured, and no guest has started.
///
/// In this step, the caller opens what needs root. [`start_guests`](Self::start_guests) then gives the [`Agent`].
pub struct PreparedAgent {
    builder: TopologyBuilder,
    handle: Arc<AgentHandle>,
    events: Receiver<RouterEvent>,
}

impl PreparedAgent {
    /// Checks the native collectors, the receivers and the sinks. This opens nothing and starts no thread.
    pub fn new(config: AgentConfig, mut context: ProcessContext, sinks: SinkRegistry) -> Result<Self, ConfigError> {
        if let Some(directory) = &config.main.state_directory {
            context.state_directory = Some(directory.clone());
        }
        let (handle, events) = AgentHandle::new(&config, context, sinks);
        let builder = handle.read_native_parts(config, ConfigDiff::default())?;
        Ok(Self { builder, handle: Arc::new(handle), events })
    }

    /// Returns the sections of the configuration.
    pub fn config(&self) -> &AgentConfig {
        self.builder.config()
    }

    /// Returns the folder for the cache, state and spools, or `None` if the agent has none.
    pub fn state_directory(&self) -> Option<&Path> {
        self.handle.context().state_directory.as_deref()
    }

    /// Lets the collectors open the hardware that needs root. Call this before any other thread starts.
    pub fn open_hardware(&mut self) {
        self.builder.open_hardware();
    }

    /// Opens the listeners and files of receivers and sinks now, rather than when the agent runs.
    pub fn open_peers(&mut self, mode: RunMode) -> Result<(), ConfigError> {
        self.builder.open_peers(mode)
    }

    /// Loads the modules, and starts a guest in each place that names one.
    pub fn start_guests(self) -> Result<Agent, ConfigError> {
        let topology = self.handle.start_guests(self.builder)?;
        Ok(Agent { topology, handle: self.handle, events: self.events })
    }
}

/// A node's monitoring agent, which routes messages from collectors and receivers to sinks.
///
/// Its configuration is checked and its guests have started, so it is ready to [`run`](Self::run).
pub struct Agent {
    topology: Topology,
    handle: Arc<AgentHandle>,
    events: Receiver<RouterEvent>,
}

impl Agent {
    /// Reads the configuration and starts its guests. This opens nothing and reads no hardware.
    pub fn configure(root: &ConfigNode, context: ProcessContext, sinks: SinkRegistry) -> Result<Self, ConfigError> {
        PreparedAgent::new(AgentConfig::from_root(root)?, context, sinks)?.start_guests()
    }

    /// Tries each native collector once, and logs a warning for each one that this node can't serve.
    pub fn probe(&mut self) {
        for planned in &mut self.topology.collectors {
            if let Some(collector) = &mut planned.new {
                collector.probe();
            }
        }
    }

    /// Returns the handle by which other threads reach the agent while it [runs](Self::run).
    pub fn handle(&self) -> Arc<AgentHandle> {
        self.handle.clone()
    }

    /// Opens what isn't open yet, and routes messages on the caller's thread until the run ends.
    pub fn run(mut self, mode: RunMode) -> Result<DeliverySummary, ConfigError> {
        self.topology.peers.open(mode)?;
        let context = self.handle.context();
        let summary = EventLoop::start(self.topology, mode, context, self.handle.router().clone(), self.events)?.run();
        self.handle.modules().read().save_states();
        Ok(summary)
    }
}
