//! Reaches a running agent from other threads. Every call may wait, so none belongs on one that
//! serves sockets.

use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use bytes::Bytes;
use ccrt_auth::PublicKey;
use ccrt_config::{AgentConfig, ConfigError, ConfigNode, MainConfig, choose};
use ccrt_rollout::{Deployment, ModuleStatus};

use crate::blueprint::Draft;
use crate::inlet::{Event, Inlet};
use crate::marks::{Marks, mark_of_peer};
use crate::{AgentStatus, ModuleRegistry, RunMode, TapRequest};

const STOPPED: &str = "the agent has stopped";

/// The configuration that runs.
pub(crate) struct Settled {
    pub(crate) config: AgentConfig,
    pub(crate) modules: ModuleRegistry,
    pub(crate) marks: Marks,
    pub(crate) trusted_keys: Vec<PublicKey>,
}

/// Reaches a running agent.
pub struct AgentHandle {
    pub(crate) inlet: Inlet,
    /// A reload waits for changes to modules, and they for it.
    settled: RwLock<Settled>,
    /// The values at start of the keys that a reload can't change.
    fixed: [(&'static str, String); 8],
}

fn fixed_keys(config: &AgentConfig) -> [(&'static str, String); 8] {
    let MainConfig { state_directory, max_series, threads, user, group, cpus, .. } = &config.main;
    [
        ("state_directory", format!("{state_directory:?}")),
        ("max_series", format!("{max_series:?}")),
        ("threads", threads.to_string()),
        ("user", format!("{user:?}")),
        ("group", format!("{group:?}")),
        ("cpus", format!("{cpus:?}")),
        ("admin", config.admin.as_ref().map(mark_of_peer).unwrap_or_default()),
        ("fleet", config.fleet.as_ref().map(ConfigNode::to_json).unwrap_or_default()),
    ]
}

impl AgentHandle {
    pub(crate) fn new(inlet: Inlet, settled: Settled) -> Self {
        Self { inlet, fixed: fixed_keys(&settled.config), settled: settled.into() }
    }

    fn settled(&self) -> RwLockReadGuard<'_, Settled> {
        self.settled.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes the agent finish its rounds, drain its sinks and return.
    pub fn stop(&self) {
        self.inlet.send(Event::Stop);
    }

    /// Its counters. This returns once the agent runs, and gives nothing after it has stopped.
    pub fn status(&self) -> Option<AgentStatus> {
        self.inlet.status()
    }

    /// What each of `modules` holds.
    pub fn modules(&self) -> Vec<ModuleStatus> {
        self.settled().modules.slots().map(|slot| slot.status()).collect()
    }

    /// Calls `change` with the slot of a module, and the keys that the configuration trusts.
    pub fn with_module<T>(&self, name: &str, change: impl FnOnce(&Deployment, &[PublicKey]) -> T) -> Result<T, String> {
        let settled = self.settled();
        let slots: Vec<_> = settled.modules.slots().map(|slot| (slot.name(), slot)).collect();
        Ok(change(choose("module", name, &slots)?, &settled.trusted_keys))
    }

    /// Copies the messages at one stage to `lines`, until its receiver is dropped.
    pub fn tap(&self, request: TapRequest, lines: tokio::sync::mpsc::Sender<Bytes>) -> Result<(), String> {
        self.inlet.ask(move |routing| routing.router.tap(&request, &lines)).ok_or(STOPPED)?
    }

    /// Changes over to another configuration, between two batches. What it doesn't change keeps
    /// running. After an error, everything does.
    pub fn reload(&self, root: &ConfigNode) -> Result<(), ConfigError> {
        let mut settled = self.settled.write().unwrap_or_else(PoisonError::into_inner);
        let config = AgentConfig::from_root(root)?;
        let modules = settled.modules.successor();
        let mut draft = Draft::read(config, modules.surroundings(), settled.marks.successor(), &self.inlet)?;
        draft.open_hardware();
        let (mut blueprint, next) = draft.finish(modules)?;
        blueprint.peers.open(RunMode::Forever)?;
        for ((key, _), _) in self.fixed.iter().zip(fixed_keys(&next.config)).filter(|(old, new)| *old != new) {
            tracing::warn!("the change to \"{key}\" takes effect at the next start");
        }
        *settled = next;
        self.inlet.ask(|routing| routing.apply(blueprint)).ok_or_else(|| ConfigError::new(STOPPED))?
    }

    pub(crate) fn save_states(&self) {
        self.settled().modules.save_states();
    }
}
