//! A fleet's order: the signed statement of what every node should run as one module.
//!
//! A *fleet* is a group of agents, and a *release* is one version of a module. An order is a stack of *layers*,
//! each of which gives one release to some nodes. A release is *on trial* while it runs only on *canaries* (the few
//! nodes that go first) or as a *shadow* (on a copy of the traffic, with no effect).

use std::collections::BTreeSet;

use ccrt_auth::Signable;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::release::Release;

/// The number of earlier fleet-wide layers that an order keeps, which is how far rollbacks can reach.
const KEPT_LAYERS_FOR_ALL: usize = 4;

/// The operator's choice of the nodes that get a release, by name and by percentage. A node must match both. The
/// default selects all nodes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeSelection {
    /// The names of the nodes. `None` means any name.
    pub hosts: Option<BTreeSet<String>>,
    /// The approximate share of the nodes, from 0 to 100. A larger share includes the nodes of a smaller one.
    /// `None` means all.
    pub percent: Option<f64>,
}

impl NodeSelection {
    /// Returns true if the node of this name is selected.
    pub fn contains(&self, node: &str) -> bool {
        self.hosts.as_ref().is_none_or(|hosts| hosts.contains(node))
            && self.percent.is_none_or(|percent| percentile_of(node) < percent)
    }
}

/// Hashes a node's name to a number from 0 to below 100, so that each node knows by itself which shares it is in.
pub(super) fn percentile_of(node: &str) -> f64 {
    let digest = Sha256::digest(node);
    f64::from(u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]])) * 100.0 / 2f64.powi(32)
}

/// One release in an order, and the nodes that it is for. On those nodes, it overrides earlier layers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OrderLayer {
    /// The release to run.
    pub release: Release,
    /// The nodes that get the release in the end.
    pub selection: NodeSelection,
    /// The only nodes that get the release for now. `None` means that the rollout has gone beyond its canaries.
    pub canaries: Option<BTreeSet<String>>,
    /// True if the release runs as a shadow, beside the active version.
    pub is_shadow: bool,
}

impl OrderLayer {
    /// Returns true if the release still awaits its promotion, as a shadow or on canaries.
    pub(super) fn is_on_trial(&self) -> bool {
        self.is_shadow || self.canaries.is_some()
    }

    /// Returns true if the node of this name is to run the release now.
    pub(super) fn applies_to(&self, node: &str) -> bool {
        match &self.canaries {
            Some(canaries) => canaries.contains(node),
            None => self.selection.contains(node),
        }
    }
}

/// An operator's instruction that says which release of one module each node should run.
///
/// An order is complete, so a node needs no earlier one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FleetOrder {
    /// The fleet's name, so that an order can't be copied to another fleet.
    pub fleet: String,
    /// The module's name.
    pub name: String,
    /// A number that grows with each order. A node refuses an order below one that it has carried out.
    pub sequence: u64,
    /// The operator who gave the order.
    pub by: String,
    /// The highest version of all releases so far, including those that were taken back.
    pub highest_version: u64,
    /// The layers, the oldest first. A node runs the last one that applies to it, or else its configured module.
    pub layers: Vec<OrderLayer>,
}

impl Signable for FleetOrder {
    const PURPOSE: &str = "order";
}

impl FleetOrder {
    /// Returns the release that `node` should run, or `None` for its configured module.
    pub fn active_release_for(&self, node: &str) -> Option<&Release> {
        let layer = self.layers.iter().rfind(|layer| !layer.is_shadow && layer.applies_to(node))?;
        Some(&layer.release)
    }

    /// Returns the release that `node` should run as a shadow, if there is one.
    pub fn shadow_release_for(&self, node: &str) -> Option<&Release> {
        let layer = self.layers.iter().rfind(|layer| layer.is_shadow && layer.applies_to(node))?;
        Some(&layer.release)
    }

    /// Adds a layer in the place of any that is still on trial, and forgets the layers that no rollback can reach.
    pub(super) fn add(&mut self, layer: OrderLayer) {
        self.layers.retain(|earlier| !earlier.is_on_trial() && *earlier != layer);
        let for_all_nodes =
            self.layers.iter().enumerate().filter(|(_, layer)| layer.selection == NodeSelection::default());
        if let Some((oldest_kept, _)) = for_all_nodes.rev().nth(KEPT_LAYERS_FOR_ALL - 1) {
            self.layers.drain(..oldest_kept);
        }
        self.highest_version = self.highest_version.max(layer.release.version);
        self.layers.push(layer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_larger_share_holds_the_smaller() {
        let chosen = |percent| -> BTreeSet<_> {
            let selection = NodeSelection { hosts: None, percent: Some(percent) };
            (0..1000).filter(|number| selection.contains(&format!("n{number}"))).collect()
        };
        assert!((70..130).contains(&chosen(10.0).len()) && chosen(10.0).is_subset(&chosen(25.0)));
        assert_eq!((chosen(0.0).len(), chosen(100.0).len()), (0, 1000));
    }
}
