//! Which parts of its nodes a job sees, and how they make up each scope.

use std::collections::BTreeSet;

use crate::{Job, JobResource, NodeTopology, Scope, Shared};

/// One series of an answer, and the measured parts that are combined into it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Want {
    pub(super) host: String,
    /// Nothing at the scope `node`.
    pub(super) id: Option<String>,
    /// Their ids, at the scope at which the metric is measured.
    pub(super) parts: Vec<String>,
}

impl Want {
    pub(super) fn whole(host: &str, topology: &NodeTopology, measured: Scope) -> Self {
        let parts = match measured {
            Scope::Accelerator => topology.accelerators.iter().map(|accelerator| accelerator.id.clone()).collect(),
            _ => units(topology, measured, &topology.node.iter().copied().collect())
                .iter()
                .map(|unit| unit.0.to_string())
                .collect(),
        };
        Self { host: host.into(), id: None, parts }
    }
}

/// The scope that a metric can be given at, when `asked` is asked for.
pub(super) fn nearest_scope(measured: Scope, asked: Scope) -> Scope {
    match (measured, asked) {
        (_, Scope::Node) => Scope::Node,
        (Scope::Accelerator, _) => Scope::Accelerator,
        (_, Scope::Accelerator) => Scope::Node,
        _ => measured.max(asked),
    }
}

/// The parts at a scope that have any of `hwthreads`, each with those that it has.
fn units(topology: &NodeTopology, scope: Scope, hwthreads: &BTreeSet<u32>) -> Vec<(u32, BTreeSet<u32>)> {
    let lists = match scope {
        Scope::Hwthread => return hwthreads.iter().map(|&id| (id, [id].into())).collect(),
        Scope::Core => &topology.core,
        Scope::MemoryDomain => &topology.memory_domain,
        Scope::Socket => &topology.socket,
        Scope::Accelerator | Scope::Node => return Vec::new(),
    };
    let own = |list: &Vec<u32>| list.iter().copied().filter(|id| hwthreads.contains(id)).collect::<BTreeSet<_>>();
    (0..).zip(lists.iter().map(own)).filter(|(_, own)| !own.is_empty()).collect()
}

/// A job's series on one node. What it doesn't list is its own only if no other user's job can be there.
pub(super) fn wants(
    job: &Job,
    resource: &JobResource,
    topology: &NodeTopology,
    measured: Scope,
    scope: Scope,
) -> Vec<Want> {
    let want = |id, parts| Want { host: resource.hostname.clone(), id, parts };
    let has_whole_node = job.shared != Shared::MultiUser;
    let listed = if resource.hwthreads.is_empty() && has_whole_node { &topology.node } else { &resource.hwthreads };
    let ids = |hwthreads: &BTreeSet<u32>| {
        units(topology, measured, hwthreads).iter().map(|unit| unit.0.to_string()).collect()
    };
    let hwthreads = listed.iter().copied().collect();
    let parts: Vec<String> = match measured {
        Scope::Node => return vec![want(None, Vec::new())],
        Scope::Accelerator if resource.accelerators.is_empty() && job.shared == Shared::None && job.num_acc > 0 => {
            Want::whole("", topology, measured).parts
        }
        Scope::Accelerator => resource.accelerators.iter().cloned().collect::<BTreeSet<_>>().into_iter().collect(),
        _ => ids(&hwthreads),
    };
    match scope {
        _ if parts.is_empty() => Vec::new(),
        Scope::Node => vec![want(None, parts)],
        Scope::Accelerator => parts.into_iter().map(|id| want(Some(id.clone()), vec![id])).collect(),
        _ => units(topology, scope, &hwthreads).iter().map(|(id, own)| want(Some(id.to_string()), ids(own))).collect(),
    }
}
