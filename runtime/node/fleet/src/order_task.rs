//! Verifies one order of a fleet, and applies it to a module's deployment.
//!
//! A fleet is a group of agents whose WebAssembly modules an operator manages together, through the message broker
//! NATS. An order is a signed record that says which versions of one module the nodes are to run. A deployment holds
//! this node's versions of the module: the active one, and perhaps a shadow, which runs on a copy of the traffic with
//! no effect.

use std::sync::Arc;

use ccrt_api::Release;
use ccrt_api::fleet::{FleetOrder, FleetStore};
use ccrt_auth::Signed;
use ccrt_pipeline::ModuleHost;
use ccrt_rollout::OrderedReleases;
use tokio::runtime::Handle;

/// One attempt to verify an order and switch a module to the ordered versions. The attempt compiles code, and so runs
/// on a thread that may block.
pub(crate) struct OrderTask {
    /// The name of this node's fleet.
    pub(crate) fleet: String,
    /// This node's name in the fleet.
    pub(crate) node: String,
    /// The module under whose key NATS has stored the order.
    pub(crate) module: String,
    /// The signed order, which hasn't been verified.
    pub(crate) json: Arc<[u8]>,
    /// The fleet's storage in NATS, from which the module's code is fetched.
    pub(crate) store: FleetStore,
    /// The agent, whose module the order changes.
    pub(crate) host: Arc<dyn ModuleHost>,
}

impl OrderTask {
    /// Carries the order out. An order for a module that this node doesn't have is ignored.
    pub(crate) fn run(&self) -> Result<(), String> {
        let modules = self.host.modules().read();
        let Ok(deployment) = modules.deployment(&self.module) else { return Ok(()) };

        let signed: Signed = serde_json::from_slice(&self.json).map_err(|_| "it isn't signed")?;
        let order: FleetOrder = signed.verify(modules.trusted_keys()).map_err(|error| error.to_string())?;
        if order.fleet != self.fleet || order.name != self.module {
            return Err(format!("it was signed for the module {} of the fleet {}", order.name, order.fleet));
        }
        if order.sequence < deployment.status().order {
            return Err("it is older than one that this node has carried out".into());
        }

        let wanted = OrderedReleases {
            active: order.active_release_for(&self.node).cloned(),
            shadow: order.shadow_release_for(&self.node).cloned(),
        };
        let fetch = |release: &Release| Handle::current().block_on(self.store.get_code(&self.module, &release.digest));
        let by = format!("{} (fleet)", ccrt_network::excerpt(order.by.as_bytes()));
        deployment.apply_order(order.sequence, wanted, fetch, &by).map_err(|error| error.to_string())
    }
}
