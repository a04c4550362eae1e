//! The operator's part: it gives orders in stages, and takes one back when a node fails.
//!
//! If it is interrupted, the fleet stays at the stage that it has reached.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::time::Duration;

use ccrt_auth::{PrivateKey, PublicKey, Signed};
use ccrt_rollout::{Release, check_name};
use futures_util::StreamExt;
use tokio::time::{Instant, timeout_at};

use crate::bus::Bus;
use crate::order::rank;
use crate::{Fleet, Layer, Order, Report, Selection};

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
pub struct Pace {
    /// By default, one node in twenty.
    pub canaries: Option<Canaries>,
    /// How long each stage must go without a failure.
    pub soak: Duration,
    /// How long a node may take to carry out an order.
    pub patience: Duration,
}

/// Gives the orders for one module. Its calls block.
pub struct Operator {
    bus: Bus,
    key: PrivateKey,
    /// The present order, and its revision in the store.
    order: Order,
    revision: u64,
}

fn block_on<T>(work: impl Future<Output = Result<T, RolloutError>>) -> Result<T, RolloutError> {
    ccrt_network::runtime().map_err(|error| error.to_string())?.block_on(work)
}

fn refused<T>(reason: impl Into<String>) -> Result<T, RolloutError> {
    Err(RolloutError::Refused(reason.into()))
}

fn some_of(nodes: &BTreeSet<String>) -> String {
    let shown = nodes.iter().take(8).cloned().collect::<Vec<_>>().join(", ");
    if nodes.len() > 8 { format!("{shown} and {} more", nodes.len() - 8) } else { shown }
}

impl Fleet {
    /// The latest report of each node, by name.
    pub fn reports(&self) -> Result<Vec<Report>, RolloutError> {
        let mut reports = block_on(async { Ok(Bus::connect(self).await?.reports().await?) })?;
        reports.sort_by(|a, b| a.node.cmp(&b.node));
        Ok(reports)
    }
}

impl Operator {
    /// Reads the module's present order. It builds on none that the agents wouldn't trust, and
    /// with `starts_over` puts an empty one in the place of such an order.
    pub fn new(
        fleet: &Fleet,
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
            let order: Order = serde_json::from_slice::<Signed>(&text).ok()?.verify(trusted_keys).ok()?;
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
            order: Order { fleet: fleet.name.clone(), name: name.into(), by: by.into(), ..order },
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
        selection: Selection,
        is_shadow: bool,
        pace: &Pace,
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
            self.roll_out(Layer { release, selection, canaries, is_shadow }, pace).await
        })
    }

    /// Takes the latest release a step further: from shadow to active, from its canaries to its
    /// nodes, or from those to `selection` or else to all.
    pub fn promote(&mut self, selection: Option<Selection>, pace: &Pace) -> Result<(), RolloutError> {
        let Some(layer) = self.order.layers.last().cloned() else { return refused("there is no release to promote") };
        let is_on_trial = layer.is_shadow || layer.canaries.is_some();
        let selection =
            selection.unwrap_or_else(|| if is_on_trial { layer.selection.clone() } else { Selection::default() });
        block_on(async {
            let canaries = if is_on_trial { self.choose_canaries(&selection, pace).await? } else { None };
            self.roll_out(Layer { release: layer.release, selection, canaries, is_shadow: false }, pace).await
        })
    }

    /// Takes back the latest active release.
    pub fn roll_back(&mut self, pace: &Pace) -> Result<(), RolloutError> {
        let Some(index) = self.order.layers.iter().rposition(|layer| !layer.is_shadow) else {
            return refused("there is no release to roll back");
        };
        tracing::info!("rolling back {}", self.order.layers[index].release);
        block_on(self.withdraw(|layers| drop(layers.remove(index)), pace))
    }

    /// Takes back the shadow, and unless `only_shadow` every release.
    pub fn remove(&mut self, only_shadow: bool, pace: &Pace) -> Result<(), RolloutError> {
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
        selection: &Selection,
        pace: &Pace,
    ) -> Result<Option<BTreeSet<String>>, RolloutError> {
        let mut nodes: Vec<_> = self.live_nodes().await?.into_iter().filter(|node| selection.contains(node)).collect();
        nodes.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
        match pace.canaries.clone().unwrap_or(Canaries::Count(nodes.len().div_ceil(NODES_PER_CANARY).max(1))) {
            Canaries::Count(0) => Ok(None),
            _ if nodes.is_empty() => {
                refused(format!("none of the chosen nodes runs with a module {}", self.order.name))
            }
            Canaries::Count(count) => Ok(Some(nodes.into_iter().take(count).collect())),
            Canaries::Hosts(hosts) => match hosts.iter().find(|host| !nodes.contains(host)) {
                Some(absent) => refused(format!("the canary {absent} isn't among the chosen nodes that run")),
                None => Ok(Some(hosts)),
            },
        }
    }

    async fn roll_out(&mut self, layer: Layer, pace: &Pace) -> Result<(), RolloutError> {
        let on_trial = layer.canaries.is_some().then(|| layer.clone());
        for stage in on_trial.into_iter().chain([Layer { canaries: None, ..layer }]) {
            let nodes: BTreeSet<_> = self.live_nodes().await?.into_iter().filter(|node| stage.is_for(node)).collect();
            let role = if stage.canaries.is_some() { "the canaries " } else { "" };
            tracing::info!("{} goes to {role}{}", stage.release, some_of(&nodes));
            let add = |order: &mut Order| {
                order.layers.retain(|earlier| earlier.release != stage.release);
                order.add(stage.clone());
            };
            if let Err(failure) = self.give(add, nodes, Some(&stage), pace).await? {
                self.withdraw(|layers| layers.retain(|layer| layer.release != stage.release), pace).await?;
                return refused(format!("the rollout is halted and taken back: {failure}"));
            }
        }
        Ok(())
    }

    async fn withdraw(&mut self, change: impl FnOnce(&mut Vec<Layer>), pace: &Pace) -> Result<(), RolloutError> {
        let (nodes, pace) = (self.live_nodes().await?, Pace { soak: Duration::ZERO, ..pace.clone() });
        self.give(|order| change(&mut order.layers), nodes, None, &pace).await?.or_else(refused)
    }

    /// Publishes a changed order, and watches `nodes` carry it out and run `layer`. The inner error
    /// is why it should be taken back.
    async fn give(
        &mut self,
        change: impl FnOnce(&mut Order),
        nodes: BTreeSet<String>,
        layer: Option<&Layer>,
        pace: &Pace,
    ) -> Result<Result<(), String>, RolloutError> {
        let mut reports = pin!(self.bus.watch_reports().await?);
        self.publish(change).await?;
        let (name, sequence) = (&self.order.name, self.order.sequence);
        let is_trial = layer.is_some_and(|layer| layer.canaries.is_some());
        let (mut waiting, mut problems) = (nodes.clone(), BTreeMap::new());
        // Canaries must carry it out, last through the soak, and show that they are still there.
        for phase in [Phase::Start, Phase::Soak, Phase::Survival] {
            if phase == Phase::Survival {
                waiting = if is_trial { nodes.clone() } else { break };
            }
            let deadline = Instant::now() + if phase == Phase::Soak { pace.soak } else { pace.patience };
            while phase == Phase::Soak || !waiting.is_empty() {
                let Ok(report) = timeout_at(deadline, reports.next()).await else { break };
                let report = report.ok_or_else(|| "the watch on the reports has ended".to_owned())?;
                problems.extend(report.problems.get(name).map(|problem| (report.node.clone(), problem.clone())));
                let status = report.module(name).filter(|status| status.order >= sequence);
                let rejection = status.and_then(|status| status.rejected.as_ref());
                if let Some(rejection) =
                    rejection.filter(|rejection| layer.is_some_and(|layer| layer.release == rejection.release))
                {
                    return Ok(Err(format!("{} gave it up: {}", report.node, rejection.reason)));
                } else if report.has_stopped && !is_trial || !report.has_stopped && status.is_some() {
                    waiting.remove(&report.node);
                }
            }
            if phase != Phase::Soak && !waiting.is_empty() {
                let problem = waiting.iter().find_map(|node| Some(format!("; {node} says: {}", problems.get(node)?)));
                let silence = format!(
                    "{} didn't confirm within {:?}{}",
                    some_of(&waiting),
                    pace.patience,
                    problem.unwrap_or_default()
                );
                if is_trial {
                    return Ok(Err(silence));
                }
                tracing::warn!("{silence}");
            }
        }
        Ok(Ok(()))
    }

    async fn publish(&mut self, change: impl FnOnce(&mut Order)) -> Result<(), RolloutError> {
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
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Start,
    Soak,
    Survival,
}
