//! An agent from its start to its stop.

use std::sync::Arc;
use std::sync::mpsc::Receiver;

use ccrt_config::{AgentConfig, Node, Problem};

use crate::blueprint::Blueprint;
use crate::inlet::Event;
use crate::routing::Routing;
use crate::{Control, Outline, Source, Surroundings};

/// How long to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// One full round, rates included. Of the receivers, only those that poll take part.
    Once,
    /// Until [`Control::stop`].
    Forever,
}

/// What became of the messages, summed over the sinks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// Taken by a peer.
    pub delivered: u64,
    /// Neither delivered, nor spooled, nor dropped by a rule.
    pub lost: u64,
}

/// An agent whose configuration, rules and modules are in order.
pub struct Agent {
    pub(crate) blueprint: Blueprint,
    pub(crate) control: Arc<Control>,
    pub(crate) events: Receiver<Event>,
}

impl Agent {
    /// Reads the configuration and starts its guests. Opens nothing, and reads no hardware.
    pub fn configure(root: &Node, surroundings: Surroundings) -> Result<Self, Problem> {
        Outline::new(AgentConfig::from_root(root)?, surroundings)?.start_guests()
    }

    /// Tries each native collector once, and logs a warning for those that this node can't serve.
    pub fn probe(&mut self) {
        self.blueprint.sources.iter_mut().filter_map(|part| part.new.as_mut()).for_each(Source::probe);
    }

    /// A way to reach the agent while it [runs](Self::run).
    pub fn control(&self) -> Arc<Control> {
        self.control.clone()
    }

    /// Opens what isn't open yet, and collects.
    pub fn run(self, mode: Mode) -> Result<Summary, Problem> {
        let Self { mut blueprint, control, events } = self;
        blueprint.peers.open(mode)?;
        let summary = Routing::start(blueprint, mode, control.inlet.clone(), events)?.run();
        control.save_states();
        Ok(summary)
    }
}
