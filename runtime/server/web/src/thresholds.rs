//! A cluster's thresholds, for the part of a node that a value is about.

use ccrt_jobs::{Aggregation, Job, MetricConfig, Scope, Shared, SubCluster};
use serde::Serialize;

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Thresholds {
    pub(crate) peak: f64,
    normal: f64,
    caution: f64,
    alert: f64,
    #[serde(skip)]
    lower_is_better: bool,
}

impl Thresholds {
    /// For a series at `scope`, of a job or else of a whole node. A sum over fewer parts has lower ones.
    pub(crate) fn of(metric: &MetricConfig, sub_cluster: &SubCluster, scope: Scope, job: Option<&Job>) -> Option<Self> {
        let topology = &sub_cluster.topology;
        let share_of = |own: u32, all: usize| {
            let job = job.filter(|job| job.shared != Shared::None && own > 0 && all > 0);
            job.map_or(1.0, |job| (f64::from(own) / f64::from(job.num_nodes) / all as f64).min(1.0))
        };
        let parts = |count: usize| 1.0 / count.max(1) as f64;
        let share = match (scope, metric.scope) {
            _ if metric.aggregation != Some(Aggregation::Sum) => 1.0,
            (Scope::Node, Scope::Hwthread | Scope::Core) => {
                share_of(job.map_or(0, |job| job.num_hwthreads), topology.node.len())
            }
            (Scope::Node, Scope::Accelerator) => {
                share_of(job.map_or(0, |job| job.num_acc), topology.accelerators.len())
            }
            (Scope::Node, _) => 1.0,
            (Scope::Socket, _) => parts(topology.socket.len()),
            (Scope::MemoryDomain, _) => parts(topology.memory_domain.len()),
            (Scope::Core, _) => parts(topology.core.len()),
            (Scope::Hwthread, _) => parts(topology.node.len()),
            (Scope::Accelerator, _) => parts(topology.accelerators.len()),
        };
        let [peak, normal, caution, alert] =
            [metric.peak, metric.normal, metric.caution, metric.alert].map(|value| value * share);
        // Older files say which way is better only by the order of their thresholds.
        let lower_is_better = metric.lower_is_better || alert > caution;
        ([peak, normal, caution, alert] != [0.0; 4]).then_some(Self { peak, normal, caution, alert, lower_is_better })
    }

    /// The threshold that a value is beyond, if any, and the class that shows it.
    pub(crate) fn judge(&self, value: f64) -> Option<(&'static str, &'static str)> {
        let is_beyond = |limit: f64| limit != 0.0 && if self.lower_is_better { value > limit } else { value < limit };
        [(self.alert, ("alert", "bad")), (self.caution, ("caution", "warn"))]
            .into_iter()
            .find(|one| is_beyond(one.0))
            .map(|one| one.1)
    }
}
