//! What the nodes of a fleet should run as one module.

use std::collections::BTreeSet;

use ccrt_auth::Signable;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Release;

const KEPT_LAYERS_FOR_ALL: usize = 4;

/// Some of a fleet's nodes: those that meet both conditions.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeSelection {
    /// Only these.
    pub hosts: Option<BTreeSet<String>>,
    /// Only about so many in a hundred. A larger share holds the nodes of a smaller one.
    pub percent: Option<f64>,
}

/// Where a node stands among all possible ones, from 0 to below 100.
pub(crate) fn rank(node: &str) -> f64 {
    let digest = Sha256::digest(node);
    f64::from(u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]])) * 100.0 / 2f64.powi(32)
}

impl NodeSelection {
    /// Whether it holds the node.
    pub fn contains(&self, node: &str) -> bool {
        self.hosts.as_ref().is_none_or(|hosts| hosts.contains(node))
            && self.percent.is_none_or(|percent| rank(node) < percent)
    }
}

/// A release, and the nodes that it is for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OrderLayer {
    /// The release.
    pub release: Release,
    /// The nodes.
    pub selection: NodeSelection,
    /// While it is on trial, those of them that go first.
    pub canaries: Option<BTreeSet<String>>,
    /// Whether it runs as a shadow.
    pub is_shadow: bool,
}

impl OrderLayer {
    pub(crate) fn is_on_trial(&self) -> bool {
        self.is_shadow || self.canaries.is_some()
    }
    pub(crate) fn is_for(&self, node: &str) -> bool {
        self.canaries.as_ref().map_or_else(|| self.selection.contains(node), |canaries| canaries.contains(node))
    }
}

/// The whole wanted state of one module, so that a node needs no earlier order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FleetOrder {
    /// The fleet's name.
    pub fleet: String,
    /// The module's.
    pub name: String,
    /// Grows with each order. A node carries out none below one that it has seen.
    pub sequence: u64,
    /// Who gave it.
    pub by: String,
    /// Of all releases so far.
    pub highest_version: u64,
    /// A node runs the last one that is for it, or else its configured module.
    pub layers: Vec<OrderLayer>,
}

impl Signable for FleetOrder {
    const PURPOSE: &str = "order";
}

impl FleetOrder {
    /// What a node should run, and its shadow.
    pub fn releases_for(&self, node: &str) -> [Option<Release>; 2] {
        let last = |is_shadow| self.layers.iter().rfind(|layer| layer.is_shadow == is_shadow && layer.is_for(node));
        [false, true].map(|is_shadow| last(is_shadow).map(|layer| layer.release.clone()))
    }

    /// Adds a layer in the place of any that is still on trial, and forgets those that are long covered.
    pub(crate) fn add(&mut self, layer: OrderLayer) {
        self.layers.retain(|earlier| !earlier.is_on_trial() && *earlier != layer);
        let for_all = self.layers.iter().enumerate().filter(|(_, layer)| layer.selection == NodeSelection::default());
        let oldest_kept = for_all.rev().nth(KEPT_LAYERS_FOR_ALL - 1).map_or(0, |(index, _)| index);
        self.layers.drain(..oldest_kept);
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
