//! The operator's side of a fleet: it gives orders in stages, and takes one back when a node fails.
//!
//! If the operator's command is interrupted, the fleet stays at the stage that it has reached.
//!
//! A *fleet* is a group of agents, and an *order* says which *release* (version) of one module each should run.
//! Each *layer* of an order gives one release to some nodes. A *stage* brings a layer either to the *canaries* (the
//! few nodes that go first) or to all of its nodes. A *shadow* runs on a copy of the traffic, with no effect.

use std::collections::BTreeSet;

use ccrt_auth::{PrivateKey, PublicKey, Signed};
use futures_util::StreamExt;

use super::config::FleetConfig;
use super::options::{Canaries, RolloutOptions};
use super::order::{FleetOrder, NodeSelection, OrderLayer, percentile_of};
use super::report::FleetReport;
use super::stage::{PublishedOrder, StageMonitor, list_nodes};
use super::store::FleetStore;
use crate::release::{Release, check_name};

/// By default, one node in this many is a canary.
const NODES_PER_CANARY: usize = 20;

/// The reason why a rollout didn't happen, or was taken back.
#[derive(Debug, thiserror::Error)]
pub enum RolloutError {
    /// The request was refused or taken back, so the fleet runs what it ran before.
    #[error("{0}")]
    Refused(String),
    /// NATS or the nodes can't be reached.
    #[error("{0}")]
    Unreachable(String),
}

/// The errors of the fleet's store are texts, and all mean that NATS can't be used.
impl From<String> for RolloutError {
    fn from(reason: String) -> Self {
        Self::Unreachable(reason)
    }
}

impl FleetConfig {
    /// Fetches the latest report of each node, in the order of the nodes' names. This call blocks.
    pub fn reports(&self) -> Result<Vec<FleetReport>, RolloutError> {
        let mut reports = block_on(async { Ok(FleetStore::connect(self).await?.reports().await?) })?;
        reports.sort_by(|a, b| a.node.cmp(&b.node));
        Ok(reports)
    }
}

/// The client with which an operator rolls one module out to a fleet. Its calls block until the nodes have followed.
pub struct RolloutClient {
    store: FleetStore,
    /// The operator's key, which signs the orders.
    key: PrivateKey,
    /// The order that is in force.
    order: FleetOrder,
    /// The revision of `order` in the store, by which a concurrent operator's order is noticed.
    revision: u64,
}

impl RolloutClient {
    /// Connects, and reads the current order for the module `name`. `by` names the operator in new orders.
    ///
    /// A stored order that the agents wouldn't trust is an error, unless `replaces_untrusted_order` is true.
    pub fn new(
        fleet: &FleetConfig,
        name: &str,
        key: PrivateKey,
        trusted_keys: &[PublicKey],
        by: &str,
        replaces_untrusted_order: bool,
    ) -> Result<Self, RolloutError> {
        check_name(name).map_err(RolloutError::Refused)?;
        if !trusted_keys.contains(&key.public()) {
            return refused(format!("the key {} isn't among the fleet's trusted_keys", key.public()));
        }
        let store = block_on(async { Ok(FleetStore::connect(fleet).await?) })?;
        let stored = block_on(async { Ok(store.get_order(name).await?) })?;

        let mut order = FleetOrder::default();
        if let Some(json) = &stored.json {
            match verify_order(json, trusted_keys) {
                Some(verified) if verified.name == name && verified.fleet == fleet.name => order = verified,
                _ if replaces_untrusted_order => {}
                _ => return refused("no trusted key has signed the stored order; `module remove` replaces it"),
            }
        }
        let order = FleetOrder { fleet: fleet.name.clone(), name: name.into(), by: by.into(), ..order };
        Ok(Self { store, key, order, revision: stored.revision })
    }

    /// Returns the version for a release that has none of its own.
    pub fn next_version(&self) -> u64 {
        self.order.highest_version.saturating_add(1)
    }

    /// Stores the code, and rolls the release out to `selection`, as the active version or as a shadow.
    pub fn push(
        &mut self,
        release: Release,
        code: &[u8],
        selection: NodeSelection,
        is_shadow: bool,
        options: &RolloutOptions,
    ) -> Result<(), RolloutError> {
        let highest = self.order.highest_version;
        if release.version <= highest {
            return refused(format!("version {} isn't later than version {highest}", release.version));
        }
        block_on(async {
            let canaries = self.choose_canaries(&selection, options.canaries.as_ref()).await?;
            self.store.put_code(&release.name, &release.digest, code).await?;
            self.roll_out(OrderLayer { release, selection, canaries, is_shadow }, options).await
        })
    }

    /// Finishes the latest rollout, or turns the shadow into the active version.
    ///
    /// With a `selection`, the release goes to those nodes too. It is never removed from a node.
    pub fn promote(&mut self, selection: Option<NodeSelection>, options: &RolloutOptions) -> Result<(), RolloutError> {
        let Some(layer) = self.order.layers.last().cloned() else { return refused("there is no release to promote") };
        // A release that has passed its trial needs no canaries to reach more nodes.
        let canaries = if layer.is_on_trial() { options.canaries.as_ref() } else { Some(&Canaries::Count(0)) };
        let selection = selection.unwrap_or(layer.selection);
        block_on(async {
            let canaries = self.choose_canaries(&selection, canaries).await?;
            self.roll_out(OrderLayer { release: layer.release, selection, canaries, is_shadow: false }, options).await
        })
    }

    /// Takes back the latest active release.
    pub fn roll_back(&mut self, options: &RolloutOptions) -> Result<(), RolloutError> {
        let Some(OrderLayer { release, .. }) = self.order.layers.iter().rfind(|layer| !layer.is_shadow).cloned() else {
            return refused("there is no release to roll back");
        };
        tracing::info!("rolling back {release}");
        block_on(self.withdraw(|layer| layer.release == release, options))
    }

    /// Takes back the shadow, and every other release too unless `only_shadow` is true.
    pub fn remove(&mut self, only_shadow: bool, options: &RolloutOptions) -> Result<(), RolloutError> {
        block_on(self.withdraw(|layer| layer.is_shadow || !only_shadow, options))
    }

    /// Returns the nodes that run now and have the module.
    async fn live_nodes(&self) -> Result<BTreeSet<String>, RolloutError> {
        let mut nodes = BTreeSet::new();
        for report in self.store.reports().await? {
            if report.is_live() && report.module(&self.order.name).is_some() {
                nodes.insert(report.node);
            }
        }
        Ok(nodes)
    }

    /// Returns the live nodes of `selection` that go first, or `None` if all go at once.
    async fn choose_canaries(
        &self,
        selection: &NodeSelection,
        wanted: Option<&Canaries>,
    ) -> Result<Option<BTreeSet<String>>, RolloutError> {
        let mut nodes: Vec<_> = self.live_nodes().await?.into_iter().filter(|node| selection.contains(node)).collect();
        if let Some(hosts) = &selection.hosts
            && selection.percent.is_none()
        {
            let absent: BTreeSet<_> = hosts.iter().filter(|host| !nodes.contains(host)).cloned().collect();
            if !absent.is_empty() {
                tracing::warn!("no agent with this module runs on {}", list_nodes(&absent));
            }
        }
        if nodes.is_empty() {
            return refused(format!("none of the chosen nodes runs with a module {}", self.order.name));
        }

        let count = match wanted {
            Some(Canaries::Count(0)) => return Ok(None),
            Some(Canaries::Count(count)) => *count,
            Some(Canaries::Hosts(hosts)) => {
                if let Some(absent) = hosts.iter().find(|host| !nodes.contains(host)) {
                    return refused(format!("the canary {absent} isn't among the chosen nodes that run"));
                }
                return Ok(Some(hosts.clone()));
            }
            None => nodes.len().div_ceil(NODES_PER_CANARY),
        };
        nodes.sort_by(|a, b| percentile_of(a).total_cmp(&percentile_of(b)));
        Ok(Some(nodes.into_iter().take(count).collect()))
    }

    /// Brings `layer` to its canaries, if it has any, and then to all of its nodes.
    async fn roll_out(&mut self, layer: OrderLayer, options: &RolloutOptions) -> Result<(), RolloutError> {
        if layer.canaries.is_some() {
            self.run_stage(&layer, options).await?;
        }
        self.run_stage(&OrderLayer { canaries: None, ..layer }, options).await
    }

    /// Adds `layer` to the order, and watches its nodes. If they fail, a layer that is new is taken back.
    async fn run_stage(&mut self, layer: &OrderLayer, options: &RolloutOptions) -> Result<(), RolloutError> {
        let nodes = match &layer.canaries {
            Some(canaries) => canaries.clone(),
            None => self.live_nodes().await?.into_iter().filter(|node| layer.applies_to(node)).collect(),
        };
        let was_in_force = !layer.is_on_trial() && self.order.layers.contains(layer);
        let role = if layer.canaries.is_some() { "the canaries " } else { "" };
        tracing::info!("{} goes to {role}{}", layer.release, list_nodes(&nodes));

        let published = self.publish(|order| order.add(layer.clone())).await?;
        let Err(failure) = StageMonitor::new(&self.order.name, published, Some(layer), nodes, options).run().await
        else {
            return Ok(());
        };
        if was_in_force {
            return refused(format!("the rollout is halted: {failure}"));
        }
        self.withdraw(|candidate| candidate == layer, options).await?;
        refused(format!("the rollout is halted and taken back: {failure}"))
    }

    /// Removes the layers for which `is_withdrawn` holds, and waits for the live nodes to follow.
    async fn withdraw(
        &mut self,
        is_withdrawn: impl Fn(&OrderLayer) -> bool,
        options: &RolloutOptions,
    ) -> Result<(), RolloutError> {
        let nodes = self.live_nodes().await?;
        let published = self.publish(|order| order.layers.retain(|layer| !is_withdrawn(layer))).await?;
        let added_layer = None;
        Ok(StageMonitor::new(&self.order.name, published, added_layer, nodes, options).run().await?)
    }

    /// Changes the order, signs and stores it, and deletes the code that it doesn't name any more.
    async fn publish(&mut self, change: impl FnOnce(&mut FleetOrder)) -> Result<PublishedOrder, RolloutError> {
        // The watch begins first, so that no node's answer is missed.
        let reports = self.store.watch_reports().await?.boxed();
        let mut order = self.order.clone();
        change(&mut order);
        // The clock, in milliseconds, keeps orders in sequence even if the store was lost and made anew.
        order.sequence = (self.order.sequence + 1).max((ccrt_system::now() / 1_000_000).unsigned_abs());
        let signed = Signed::new(&order, &self.key).map_err(|error| error.to_string())?;
        self.revision = self.store.put_order(&order.name, &signed, self.revision).await?;

        let previous = std::mem::replace(&mut self.order, order);
        for OrderLayer { release, .. } in previous.layers {
            if !self.order.layers.iter().any(|layer| layer.release.digest == release.digest) {
                self.store.delete_code(&self.order.name, &release.digest).await;
            }
        }
        Ok(PublishedOrder { sequence: self.order.sequence, reports })
    }
}

/// Returns the order in `json`, or `None` if that isn't an order which one of `trusted_keys` has signed.
fn verify_order(json: &[u8], trusted_keys: &[PublicKey]) -> Option<FleetOrder> {
    serde_json::from_slice::<Signed>(json).ok()?.verify(trusted_keys).ok()
}

fn block_on<T>(work: impl Future<Output = Result<T, RolloutError>>) -> Result<T, RolloutError> {
    ccrt_network::runtime().map_err(|error| error.to_string())?.block_on(work)
}

fn refused<T>(reason: impl Into<String>) -> Result<T, RolloutError> {
    Err(RolloutError::Refused(reason.into()))
}
