//! Follows the nodes' reports through one stage of a rollout.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::time::{Instant, timeout_at};

use super::{FleetReport, OrderLayer, RolloutOptions};

/// After the canaries, one node in this many may fall silent, for reasons of its own.
const NODES_PER_SILENT_ONE: usize = 10;

pub(crate) fn some_of(nodes: &BTreeSet<String>) -> String {
    let shown = nodes.iter().take(8).cloned().collect::<Vec<_>>().join(", ");
    if nodes.len() > 8 { format!("{shown} and {} more", nodes.len() - 8) } else { shown }
}

pub(crate) struct Watch<'a> {
    pub(crate) module: &'a str,
    /// Of the order.
    pub(crate) sequence: u64,
    /// What the order adds, unless it only takes back.
    pub(crate) layer: Option<&'a OrderLayer>,
    pub(crate) pace: &'a RolloutOptions,
}

struct Progress {
    reports: BoxStream<'static, FleetReport>,
    /// The nodes that are expected to report.
    nodes: BTreeSet<String>,
    problems: BTreeMap<String, String>,
}

impl Watch<'_> {
    /// The nodes must carry the order out, last through the soak, and show that they are still
    /// there. The error is why the order should be taken back.
    pub(crate) async fn follow(
        &self,
        reports: BoxStream<'static, FleetReport>,
        nodes: BTreeSet<String>,
    ) -> Result<(), String> {
        let mut progress = Progress { reports, nodes, problems: BTreeMap::new() };
        self.confirm(&mut progress, if self.is_of_canaries() { 0 } else { usize::MAX }).await?;
        if self.layer.is_some() && !self.pace.soak.is_zero() {
            self.listen(&mut progress, self.pace.soak, None).await?;
            let may_be_silent = if self.is_of_canaries() { 0 } else { progress.nodes.len() / NODES_PER_SILENT_ONE };
            self.confirm(&mut progress, may_be_silent).await?;
        }
        Ok(())
    }

    fn is_of_canaries(&self) -> bool {
        self.layer.is_some_and(|layer| layer.canaries.is_some())
    }

    /// Waits for one more report from each node, and then expects none of those that stay silent.
    async fn confirm(&self, progress: &mut Progress, may_be_silent: usize) -> Result<(), String> {
        let mut silent = progress.nodes.clone();
        self.listen(progress, self.pace.patience, Some(&mut silent)).await?;
        let problem = silent.iter().find_map(|node| Some(format!("; {node} says: {}", progress.problems.get(node)?)));
        let complaint = format!(
            "{} didn't report within {:?}{}",
            some_of(&silent),
            self.pace.patience,
            problem.unwrap_or_default()
        );
        if silent.len() > may_be_silent {
            return Err(complaint);
        } else if !silent.is_empty() {
            tracing::warn!("{complaint}");
        }
        progress.nodes.retain(|node| !silent.contains(node));
        Ok(())
    }

    /// Reads reports for `time`, or until there is no `awaited` node left.
    async fn listen(
        &self,
        progress: &mut Progress,
        time: Duration,
        mut awaited: Option<&mut BTreeSet<String>>,
    ) -> Result<(), String> {
        let deadline = Instant::now() + time;
        while awaited.as_ref().is_none_or(|awaited| !awaited.is_empty())
            && let Ok(report) = timeout_at(deadline, progress.reports.next()).await
        {
            let report = report.ok_or("the watch on the reports has ended")?;
            progress
                .problems
                .extend(report.problems.get(self.module).map(|problem| (report.node.clone(), problem.clone())));
            let status = report.module(self.module).filter(|status| status.order >= self.sequence);
            let rejection = status.and_then(|status| status.rejected.as_ref());
            if let Some(rejection) =
                rejection.filter(|rejection| self.layer.is_some_and(|layer| layer.release == rejection.release))
            {
                return Err(format!("{} gave it up: {}", report.node, rejection.reason));
            }
            let is_excused = report.has_stopped && !self.is_of_canaries();
            if is_excused {
                progress.nodes.remove(&report.node);
            }
            if let Some(awaited) = awaited.as_mut().filter(|_| is_excused || status.is_some() && !report.has_stopped) {
                awaited.remove(&report.node);
            }
        }
        Ok(())
    }
}
