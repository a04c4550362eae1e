//! Follows the nodes' reports through one stage of a rollout, and decides whether the stage has succeeded.
//!
//! A *stage* publishes one *order*, which says what each node should run. The order may add a *layer*: one release
//! of a module, either for the *canaries* (the few nodes that go first) or for all of its nodes. The *soak* is the
//! time for which the nodes must then run without a failure.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::time::{Instant, timeout_at};

use super::options::RolloutOptions;
use super::order::OrderLayer;
use super::report::FleetReport;

/// After the canaries, one node in this many may fall silent during the soak, for reasons of its own.
const NODES_PER_SILENT_NODE: usize = 10;

/// The number of nodes that a message names.
const MAX_NAMED_NODES: usize = 8;

/// Lists the first few nodes for a message, such as `n1, n2 and 5 more`.
pub(super) fn list_nodes(nodes: &BTreeSet<String>) -> String {
    let named = nodes.iter().take(MAX_NAMED_NODES).cloned().collect::<Vec<_>>().join(", ");
    if nodes.len() > MAX_NAMED_NODES {
        return format!("{named} and {} more", nodes.len() - MAX_NAMED_NODES);
    }
    named
}

/// An order that has just been stored, with the stream of reports in which a [`StageMonitor`] sees the nodes carry it
/// out.
pub(super) struct PublishedOrder {
    /// The order's sequence number, which a node reports once it has carried the order out.
    pub(super) sequence: u64,
    /// The nodes' reports, starting just before the order was stored.
    pub(super) reports: BoxStream<'static, FleetReport>,
}

/// A monitor that reads the nodes' reports after one order, and decides whether the stage has succeeded.
pub(super) struct StageMonitor<'a> {
    /// The name of the module that the order is for.
    module: &'a str,
    order: PublishedOrder,
    /// The layer that the order adds. `None` means that the order only takes releases back.
    added_layer: Option<&'a OrderLayer>,
    options: &'a RolloutOptions,
    /// The nodes that are expected to report.
    nodes: BTreeSet<String>,
    /// For each node that couldn't carry out an order, the latest reason.
    problems: BTreeMap<String, String>,
}

impl<'a> StageMonitor<'a> {
    pub(super) fn new(
        module: &'a str,
        order: PublishedOrder,
        added_layer: Option<&'a OrderLayer>,
        nodes: BTreeSet<String>,
        options: &'a RolloutOptions,
    ) -> Self {
        Self { module, order, added_layer, options, nodes, problems: BTreeMap::new() }
    }

    /// Waits until the nodes have carried the order out, lasted through the soak, and reported once more.
    ///
    /// The error is the reason why the order should be taken back.
    pub(super) async fn run(mut self) -> Result<(), String> {
        let max_silent = if self.is_canary_stage() { 0 } else { usize::MAX };
        self.wait_for_each_node(max_silent).await?;
        if self.added_layer.is_none() || self.options.soak.is_zero() {
            return Ok(());
        }

        let soak_end = Instant::now() + self.options.soak;
        while let Some(report) = self.next_report(soak_end).await? {
            self.examine(&report)?;
        }
        let max_silent = if self.is_canary_stage() { 0 } else { self.nodes.len() / NODES_PER_SILENT_NODE };
        self.wait_for_each_node(max_silent).await
    }

    fn is_canary_stage(&self) -> bool {
        self.added_layer.is_some_and(|layer| layer.canaries.is_some())
    }

    /// Waits for one more report from each node. Up to `max_silent` nodes may send none, and aren't expected again.
    async fn wait_for_each_node(&mut self, max_silent: usize) -> Result<(), String> {
        let timeout = self.options.report_timeout;
        let deadline = Instant::now() + timeout;
        let mut silent = self.nodes.clone();
        while !silent.is_empty()
            && let Some(report) = self.next_report(deadline).await?
        {
            if self.examine(&report)? {
                silent.remove(&report.node);
            }
        }
        if silent.is_empty() {
            return Ok(());
        }

        let mut message = format!("{} didn't report within {timeout:?}", list_nodes(&silent));
        if let Some((node, problem)) = silent.iter().find_map(|node| self.problems.get_key_value(node)) {
            message += &format!("; {node} says: {problem}");
        }
        if silent.len() > max_silent {
            return Err(message);
        }
        tracing::warn!("{message}");
        self.nodes.retain(|node| !silent.contains(node));
        Ok(())
    }

    /// Returns the next report of any node, or `None` at `deadline`.
    async fn next_report(&mut self, deadline: Instant) -> Result<Option<FleetReport>, String> {
        match timeout_at(deadline, self.order.reports.next()).await {
            Ok(Some(report)) => Ok(Some(report)),
            Ok(None) => Err("the watch on the reports has ended".into()),
            Err(_) => Ok(None),
        }
    }

    /// Returns true if the report's node needn't be waited for any longer, and an error if it has rejected the release.
    fn examine(&mut self, report: &FleetReport) -> Result<bool, String> {
        if let Some(problem) = report.problems.get(self.module) {
            self.problems.insert(report.node.clone(), problem.clone());
        }
        let status_after_order = report.module(self.module).filter(|status| status.order >= self.order.sequence);
        if let Some(status) = status_after_order
            && let Some(rejected) = &status.rejected
            && self.added_layer.is_some_and(|layer| layer.release == rejected.release)
        {
            return Err(format!("{} gave it up: {}", report.node, rejected.reason));
        }
        if !report.has_stopped {
            return Ok(status_after_order.is_some());
        }
        // A canary that stops proves nothing. Any other node may stop, and catches up at its next start.
        if self.is_canary_stage() {
            return Ok(false);
        }
        self.nodes.remove(&report.node);
        Ok(true)
    }
}
