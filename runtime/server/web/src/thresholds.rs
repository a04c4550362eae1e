//! Scales a metric's thresholds to the part of a node that a value is about.

use ccrt_jobs::{Job, JobSharing, MetricConfig, MetricScope, ScopeAggregation, SubCluster};
use serde::Serialize;

/// The thresholds by which one metric's values are judged, scaled to the share of a node that a series covers.
///
/// They are in the metric's unit. A threshold of 0 isn't set.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct ScaledThresholds {
    peak: f64,
    normal: f64,
    caution: f64,
    alert: f64,
    /// True if a value above `caution` or `alert` is bad. Otherwise a value below them is.
    #[serde(skip)]
    lower_is_better: bool,
}

/// The most severe threshold that a metric's value is beyond, which decides the colour in which a page marks the value.
#[derive(Clone, Copy)]
pub(crate) enum CrossedThreshold {
    Caution,
    Alert,
}

impl CrossedThreshold {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Caution => "caution",
            Self::Alert => "alert",
        }
    }

    pub(crate) fn css_class(self) -> &'static str {
        match self {
            Self::Caution => "warn",
            Self::Alert => "bad",
        }
    }
}

impl ScaledThresholds {
    /// Returns the thresholds for a series at `scope`, which belongs to `job` or else to a whole node.
    ///
    /// A sum over fewer parts of a node has lower thresholds. `None` means that the metric has none.
    pub(crate) fn new(
        metric: &MetricConfig,
        sub_cluster: &SubCluster,
        scope: MetricScope,
        job: Option<&Job>,
    ) -> Option<Self> {
        let is_sum = metric.aggregation == Some(ScopeAggregation::Sum);
        let share = if is_sum { share_of_node(metric, sub_cluster, scope, job) } else { 1.0 };

        let peak = metric.peak * share;
        let normal = metric.normal * share;
        let caution = metric.caution * share;
        let alert = metric.alert * share;
        if [peak, normal, caution, alert] == [0.0; 4] {
            return None;
        }

        // Older files say which way is better only by the order of their thresholds.
        let lower_is_better = metric.lower_is_better || alert > caution;
        Some(Self { peak, normal, caution, alert, lower_is_better })
    }

    /// Returns the threshold that `value` is beyond, or `None` if the value is fine.
    pub(crate) fn crossed_by(&self, value: f64) -> Option<CrossedThreshold> {
        if self.is_beyond(value, self.alert) {
            Some(CrossedThreshold::Alert)
        } else if self.is_beyond(value, self.caution) {
            Some(CrossedThreshold::Caution)
        } else {
            None
        }
    }

    fn is_beyond(&self, value: f64, threshold: f64) -> bool {
        if threshold == 0.0 {
            return false;
        }
        if self.lower_is_better { value > threshold } else { value < threshold }
    }
}

/// Returns the fraction of a node, from 0 to 1, that one series at `scope` sums over.
fn share_of_node(metric: &MetricConfig, sub_cluster: &SubCluster, scope: MetricScope, job: Option<&Job>) -> f64 {
    let topology = &sub_cluster.topology;
    let parts_per_node = match scope {
        MetricScope::Node => {
            return match (job, metric.scope) {
                (Some(job), MetricScope::Hwthread | MetricScope::Core) => {
                    share_of_job(job, job.num_hwthreads, topology.node.len())
                }
                (Some(job), MetricScope::Accelerator) => share_of_job(job, job.num_acc, topology.accelerators.len()),
                _ => 1.0,
            };
        }
        MetricScope::Socket => topology.socket.len(),
        MetricScope::MemoryDomain => topology.memory_domain.len(),
        MetricScope::Core => topology.core.len(),
        MetricScope::Hwthread => topology.node.len(),
        MetricScope::Accelerator => topology.accelerators.len(),
    };
    1.0 / parts_per_node.max(1) as f64
}

/// Returns the fraction of each node that a job has, with `job_parts` hwthreads or accelerators on all its nodes.
fn share_of_job(job: &Job, job_parts: u32, parts_per_node: usize) -> f64 {
    if job.shared == JobSharing::None || job_parts == 0 || parts_per_node == 0 {
        return 1.0;
    }
    (f64::from(job_parts) / f64::from(job.num_nodes) / parts_per_node as f64).min(1.0)
}
