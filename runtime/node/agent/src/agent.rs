//! An agent from its start to its stop.

use std::sync::Arc;
use std::sync::mpsc::Receiver;

use ccrt_config::{AgentConfig, ConfigError, ConfigNode};

use crate::blueprint::Blueprint;
use crate::inlet::Event;
use crate::routing::Routing;
use crate::{AgentHandle, PreparedAgent, ProcessContext, ScheduledCollector};

/// How long to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunMode {
    /// One full round, rates included. Of the receivers, only those that poll take part.
    Once,
    /// Until [`AgentHandle::stop`].
    Forever,
}

/// What became of the messages, summed over the sinks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeliverySummary {
    /// Taken by a peer.
    pub delivered: u64,
    /// Neither delivered, nor spooled, nor dropped by a rule.
    pub lost: u64,
}

/// An agent whose configuration, rules and modules are in order.
pub struct Agent {
    pub(crate) blueprint: Blueprint,
    pub(crate) control: Arc<AgentHandle>,
    pub(crate) events: Receiver<Event>,
}

impl Agent {
    /// Reads the configuration and starts its guests. Opens nothing, and reads no hardware.
    pub fn configure(root: &ConfigNode, surroundings: ProcessContext) -> Result<Self, ConfigError> {
        PreparedAgent::new(AgentConfig::from_root(root)?, surroundings)?.start_guests()
    }

    /// Tries each native collector once, and logs a warning for those that this node can't serve.
    pub fn probe(&mut self) {
        self.blueprint.sources.iter_mut().filter_map(|part| part.new.as_mut()).for_each(ScheduledCollector::probe);
    }

    /// A way to reach the agent while it [runs](Self::run).
    pub fn control(&self) -> Arc<AgentHandle> {
        self.control.clone()
    }

    /// Opens what isn't open yet, and collects.
    pub fn run(self, mode: RunMode) -> Result<DeliverySummary, ConfigError> {
        let Self { mut blueprint, control, events } = self;
        blueprint.peers.open(mode)?;
        let summary = Routing::start(blueprint, mode, control.inlet.clone(), events)?.run();
        control.save_states();
        Ok(summary)
    }
}
