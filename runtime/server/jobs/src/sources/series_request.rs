//! Works out which parts of its nodes a job may see, and which of those parts make up each series at a scope.
//!
//! A part is a hardware thread, core, memory domain, socket or accelerator. A metric is measured at one scope, and can
//! be requested at that scope or a coarser one. A scope is a kind of part, or the whole node.

use std::collections::BTreeSet;

use crate::model::{Job, JobResource, JobSharing, MetricScope, NodeTopology};

/// One series that is asked of a source, with the measured parts that are combined into it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct SeriesRequest {
    pub(super) host: String,
    /// The id of the part that the series is about, or `None` at the scope `node`.
    pub(super) id: Option<String>,
    /// The ids of the parts to combine, at the scope at which the metric is measured. A whole node has no parts.
    pub(super) part_ids: Vec<String>,
}

impl SeriesRequest {
    /// Returns the request for one series over all parts of a node.
    pub(super) fn whole_node(host: &str, topology: &NodeTopology, measured: MetricScope) -> Self {
        let part_ids = match measured {
            MetricScope::Accelerator => all_accelerator_ids(topology),
            _ => cpu_part_ids(topology, measured, &topology.node.iter().copied().collect()),
        };
        Self { host: host.into(), id: None, part_ids }
    }
}

/// Returns the scope nearest to `requested` at which a metric can be delivered.
pub(super) fn nearest_scope(measured: MetricScope, requested: MetricScope) -> MetricScope {
    match (measured, requested) {
        (_, MetricScope::Node) => MetricScope::Node,
        (MetricScope::Accelerator, _) => MetricScope::Accelerator,
        (_, MetricScope::Accelerator) => MetricScope::Node,
        _ => measured.max(requested),
    }
}

/// Returns the series that a job has on one node at `scope`, which must be a result of [`nearest_scope`].
pub(super) fn series_of_resource(
    job: &Job,
    resource: &JobResource,
    topology: &NodeTopology,
    measured: MetricScope,
    scope: MetricScope,
) -> Vec<SeriesRequest> {
    let request = |id, part_ids| SeriesRequest { host: resource.hostname.clone(), id, part_ids };
    if measured == MetricScope::Node {
        return vec![request(None, Vec::new())];
    }

    let hwthreads = hwthreads_of_job(job, resource, topology);
    let part_ids = match measured {
        MetricScope::Accelerator => accelerators_of_job(job, resource, topology),
        _ => cpu_part_ids(topology, measured, &hwthreads),
    };
    if part_ids.is_empty() {
        return Vec::new();
    }

    match scope {
        MetricScope::Node => vec![request(None, part_ids)],
        MetricScope::Accelerator => part_ids.into_iter().map(|id| request(Some(id.clone()), vec![id])).collect(),
        _ => cpu_parts(topology, scope, &hwthreads)
            .iter()
            .map(|part| request(Some(part.id.to_string()), cpu_part_ids(topology, measured, &part.hwthreads)))
            .collect(),
    }
}

/// Returns the job's hardware threads on a node. A job that lists none has all, unless other users can be there.
fn hwthreads_of_job(job: &Job, resource: &JobResource, topology: &NodeTopology) -> BTreeSet<u32> {
    let has_whole_node = resource.hwthreads.is_empty() && job.shared != JobSharing::MultiUser;
    let hwthreads = if has_whole_node { &topology.node } else { &resource.hwthreads };
    hwthreads.iter().copied().collect()
}

/// Returns the job's accelerators on a node. A job that has some but lists none has all, if it has the node to itself.
fn accelerators_of_job(job: &Job, resource: &JobResource, topology: &NodeTopology) -> Vec<String> {
    if resource.accelerators.is_empty() && job.shared == JobSharing::None && job.num_acc > 0 {
        return all_accelerator_ids(topology);
    }
    let mut ids = resource.accelerators.clone();
    ids.sort_unstable();
    ids.dedup();
    ids
}

fn all_accelerator_ids(topology: &NodeTopology) -> Vec<String> {
    topology.accelerators.iter().map(|accelerator| accelerator.id.clone()).collect()
}

/// A hardware thread, core, memory domain or socket that a job uses, and for which a series is therefore requested.
struct UsedCpuPart {
    id: u32,
    /// The job's hardware threads in this part.
    hwthreads: BTreeSet<u32>,
}

/// Returns the parts at `scope` that have any of `hwthreads`.
fn cpu_parts(topology: &NodeTopology, scope: MetricScope, hwthreads: &BTreeSet<u32>) -> Vec<UsedCpuPart> {
    let hwthreads_by_part = match scope {
        MetricScope::Hwthread => {
            return hwthreads.iter().map(|&id| UsedCpuPart { id, hwthreads: [id].into() }).collect();
        }
        MetricScope::Core => &topology.core,
        MetricScope::MemoryDomain => &topology.memory_domain,
        MetricScope::Socket => &topology.socket,
        MetricScope::Accelerator | MetricScope::Node => return Vec::new(),
    };
    let mut parts = Vec::new();
    for (id, part_hwthreads) in (0..).zip(hwthreads_by_part) {
        let used: BTreeSet<u32> = part_hwthreads.iter().copied().filter(|id| hwthreads.contains(id)).collect();
        if !used.is_empty() {
            parts.push(UsedCpuPart { id, hwthreads: used });
        }
    }
    parts
}

fn cpu_part_ids(topology: &NodeTopology, scope: MetricScope, hwthreads: &BTreeSet<u32>) -> Vec<String> {
    cpu_parts(topology, scope, hwthreads).iter().map(|part| part.id.to_string()).collect()
}
