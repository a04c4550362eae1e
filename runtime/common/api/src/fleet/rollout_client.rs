//! The operator's part: it gives orders in stages, and takes one back when a node fails.
//!
//! If it is interrupted, the fleet stays at the stage that it has reached.

use std::collections::BTreeSet;
use std::time::Duration;

use ccrt_auth::{PrivateKey, PublicKey, Signed};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;

use super::bus::Bus;
use super::order::rank;
use super::watch::{Watch, some_of};
use super::{FleetConfig, FleetOrder, FleetReport, NodeSelection, OrderLayer};
use crate::{Release, check_name};

/// Unless told otherwise, one node in this many goes first.
const NODES_PER_CANARY: usize = 20;

/// Why a rollout didn't happen, or was taken back.
#[derive(Debug, thiserror::Error)]
pub enum RolloutError {
    /// The fleet is as it was.
    #[error("{0}")]
    Refused(String),
    /// NATS is out of reach.
    #[error("{0}")]
    Unreachable(String),
}

impl From<String> for RolloutError {
    fn from(reason: String) -> Self {
        Self::Unreachable(reason)
    }
}

/// The nodes that go first.
#[derive(Clone, Debug)]
pub enum Canaries {
    /// So many. With none, all nodes go at once.
    Count(usize),
    /// These.
    Hosts(BTreeSet<String>),
}

/// How carefully to roll out.
#[derive(Clone, Debug)]
pub struct RolloutOptions {
    /// By default, one node in twenty.
    pub canaries: Option<Canaries>,
    /// How long each stage must go without a failure.
    pub soak: Duration,
    /// How long a node may take to carry out an order.
    pub patience: Duration,
}

/// Gives the orders for one module. Its calls block.
pub struct RolloutClient {
    bus: Bus,
    key: PrivateKey,
    /// The present order, and its revision in the store.
    order: FleetOrder,
    revision: u64,
}

fn block_on<T>(work: impl Future<Output = Result<T, RolloutError>>) -> Result<T, RolloutError> {
    ccrt_network::runtime().map_err(|error| error.to_string())?.block_on(work)
}

fn refused<T>(reason: impl Into<String>) -> Result<T, RolloutError> {
    Err(RolloutError::Refused(reason.into()))
}

impl FleetConfig {
    /// The latest report of each node, by name.
    pub fn reports(&self) -> Result<Vec<FleetReport>, RolloutError> {
        let mut reports = block_on(async { Ok(Bus::connect(self).await?.reports().await?) })?;
        reports.sort_by(|a, b| a.node.cmp(&b.node));
        Ok(reports)
    }
}

impl RolloutClient {
    /// Reads the module's present order. It builds on none that the agents wouldn't trust, and
    /// with `starts_over` puts an empty one in the place of such an order.
    pub fn new(
        fleet: &FleetConfig,
        name: &str,
        key: PrivateKey,
        trusted_keys: &[PublicKey],
        by: &str,
        starts_over: bool,
    ) -> Result<Self, RolloutError> {
        check_name(name).or_else(refused)?;
        if !trusted_keys.contains(&key.public()) {
            return refused(format!("the key {} isn't among the fleet's trusted_keys", key.public()));
        }
        let (bus, (stored, revision)) = block_on(async {
            let bus = Bus::connect(fleet).await?;
            Ok((bus.clone(), bus.get_order(name).await?))
        })?;
        let verify = |text: Vec<u8>| {
            let order: FleetOrder = serde_json::from_slice::<Signed>(&text).ok()?.verify(trusted_keys).ok()?;
            (order.name == name && order.fleet == fleet.name).then_some(order)
        };
        let order = match stored.map(verify) {
            Some(None) if !starts_over => {
                return refused("no trusted key has signed the stored order; `module remove` replaces it");
            }
            order => order.flatten().unwrap_or_default(),
        };
        Ok(Self {
            bus,
            key,
            order: FleetOrder { fleet: fleet.name.clone(), name: name.into(), by: by.into(), ..order },
            revision,
        })
    }

    /// The version that a release gets unless it has one.
    pub fn next_version(&self) -> u64 {
        self.order.highest_version.saturating_add(1)
    }

    /// Stores the code, and rolls it out.
    pub fn push(
        &mut self,
        release: Release,
        code: &[u8],
        selection: NodeSelection,
        is_shadow: bool,
        pace: &RolloutOptions,
    ) -> Result<(), RolloutError> {
        if release.version <= self.order.highest_version {
            return refused(format!(
                "version {} isn't later than version {}",
                release.version, self.order.highest_version
            ));
        }
        block_on(async {
            let canaries = self.choose_canaries(&selection, pace).await?;
            self.bus.put_code(&release.name, &release.digest, code).await?;
            self.roll_out(OrderLayer { release, selection, canaries, is_shadow }, pace).await
        })
    }

    /// Finishes the latest rollout, or turns the shadow into the active version. With `more`, the
    /// release goes to those nodes too.
    pub fn promote(&mut self, more: Option<NodeSelection>, pace: &RolloutOptions) -> Result<(), RolloutError> {
        let Some(layer) = self.order.layers.last().cloned() else { return refused("there is no release to promote") };
        let is_on_trial = layer.is_on_trial();
        let selection = more.unwrap_or(layer.selection);
        let pace = RolloutOptions {
            canaries: if is_on_trial { pace.canaries.clone() } else { Some(Canaries::Count(0)) },
            ..*pace
        };
        block_on(async {
            let canaries = self.choose_canaries(&selection, &pace).await?;
            self.roll_out(OrderLayer { release: layer.release, selection, canaries, is_shadow: false }, &pace).await
        })
    }

    /// Takes back the latest active release.
    pub fn roll_back(&mut self, pace: &RolloutOptions) -> Result<(), RolloutError> {
        let Some(OrderLayer { release, .. }) = self.order.layers.iter().rfind(|layer| !layer.is_shadow).cloned() else {
            return refused("there is no release to roll back");
        };
        tracing::info!("rolling back {release}");
        block_on(self.withdraw(|layers| layers.retain(|layer| layer.release != release), pace))
    }

    /// Takes back the shadow, and unless `only_shadow` every release.
    pub fn remove(&mut self, only_shadow: bool, pace: &RolloutOptions) -> Result<(), RolloutError> {
        block_on(self.withdraw(|layers| layers.retain(|layer| only_shadow && !layer.is_shadow), pace))
    }

    /// The nodes that run now, and have the module.
    async fn live_nodes(&self) -> Result<BTreeSet<String>, RolloutError> {
        let reports = self.bus.reports().await?.into_iter();
        Ok(reports
            .filter(|report| report.is_live() && report.module(&self.order.name).is_some())
            .map(|report| report.node)
            .collect())
    }

    async fn choose_canaries(
        &self,
        selection: &NodeSelection,
        pace: &RolloutOptions,
    ) -> Result<Option<BTreeSet<String>>, RolloutError> {
        let mut nodes: Vec<_> = self.live_nodes().await?.into_iter().filter(|node| selection.contains(node)).collect();
        let absent: BTreeSet<_> =
            selection.hosts.iter().flatten().filter(|host| !nodes.contains(host)).cloned().collect();
        if !absent.is_empty() && selection.percent.is_none() {
            tracing::warn!("no agent with this module runs on {}", some_of(&absent));
        }
        nodes.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
        match pace.canaries.clone().unwrap_or(Canaries::Count(nodes.len().div_ceil(NODES_PER_CANARY).max(1))) {
            _ if nodes.is_empty() => {
                refused(format!("none of the chosen nodes runs with a module {}", self.order.name))
            }
            Canaries::Count(0) => Ok(None),
            Canaries::Count(count) => Ok(Some(nodes.into_iter().take(count).collect())),
            Canaries::Hosts(hosts) => match hosts.iter().find(|host| !nodes.contains(host)) {
                Some(absent) => refused(format!("the canary {absent} isn't among the chosen nodes that run")),
                None => Ok(Some(hosts)),
            },
        }
    }

    async fn roll_out(&mut self, layer: OrderLayer, pace: &RolloutOptions) -> Result<(), RolloutError> {
        let on_trial = layer.canaries.is_some().then(|| layer.clone());
        for stage in on_trial.into_iter().chain([OrderLayer { canaries: None, ..layer }]) {
            let nodes = match &stage.canaries {
                Some(canaries) => canaries.clone(),
                None => self.live_nodes().await?.into_iter().filter(|node| stage.is_for(node)).collect(),
            };
            let is_established = !stage.is_on_trial() && self.order.layers.contains(&stage);
            let role = if stage.canaries.is_some() { "the canaries " } else { "" };
            tracing::info!("{} goes to {role}{}", stage.release, some_of(&nodes));
            let (sequence, reports) = self.give(|order| order.add(stage.clone())).await?;
            let watch = Watch { module: &self.order.name, sequence, layer: Some(&stage), pace };
            if let Err(failure) = watch.follow(reports, nodes).await {
                if is_established {
                    return refused(format!("the rollout is halted: {failure}"));
                }
                self.withdraw(|layers| layers.retain(|layer| *layer != stage), pace).await?;
                return refused(format!("the rollout is halted and taken back: {failure}"));
            }
        }
        Ok(())
    }

    async fn withdraw(
        &mut self,
        change: impl FnOnce(&mut Vec<OrderLayer>),
        pace: &RolloutOptions,
    ) -> Result<(), RolloutError> {
        let nodes = self.live_nodes().await?;
        let (sequence, reports) = self.give(|order| change(&mut order.layers)).await?;
        Ok(Watch { module: &self.order.name, sequence, layer: None, pace }.follow(reports, nodes).await?)
    }

    /// Publishes a changed order. Returns its number, and the reports from just before it on.
    async fn give(
        &mut self,
        change: impl FnOnce(&mut FleetOrder),
    ) -> Result<(u64, BoxStream<'static, FleetReport>), RolloutError> {
        let reports = self.bus.watch_reports().await?.boxed();
        let mut order = self.order.clone();
        change(&mut order);
        // The clock keeps orders in sequence even if the store was lost and made anew.
        order.sequence = (self.order.sequence + 1).max((ccrt_system::now() / 1_000_000).unsigned_abs());
        let signed = Signed::new(&order, &self.key).map_err(|error| error.to_string())?;
        self.revision = self.bus.put_order(&order.name, &signed, self.revision).await?;
        let earlier = std::mem::replace(&mut self.order, order);
        for Release { digest, .. } in earlier.layers.into_iter().map(|layer| layer.release) {
            if self.order.layers.iter().all(|layer| layer.release.digest != digest) {
                self.bus.delete_code(&self.order.name, &digest).await;
            }
        }
        Ok((self.order.sequence, reports))
    }
}
