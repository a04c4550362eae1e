//! Parses a job's cores from `job_resources` in a record of `squeue`.
//!
//! The field has a legacy form, up to Slurm 23.11, and a current form. The structs follow the JSON of each.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::job::{AllocatedCore, NodeAllocation};
use super::sinfo::CpuLayout;
use super::values::{SlurmNumber, SlurmStrings};

/// The nodes and cores of a job, as `squeue` prints them under `job_resources` in either form.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct JobResourcesJson {
    /// The nodes in the current form. In the legacy form this key holds a host list, which is ignored.
    #[serde(deserialize_with = "node_list_or_host_list")]
    nodes: NodeListJson,
    /// The nodes in the legacy form.
    allocated_nodes: Vec<LegacyNodeJson>,
}

/// The list of a job's nodes, as `job_resources.nodes` has it in the current form.
#[derive(Default, Deserialize)]
#[serde(default)]
struct NodeListJson {
    allocation: Vec<AllocatedNodeJson>,
}

/// A node in the current form, which lists all of the node's cores and marks those of the job.
#[derive(Deserialize)]
struct AllocatedNodeJson {
    name: String,
    #[serde(default)]
    cpus: NodeCpusJson,
    #[serde(default)]
    sockets: Vec<CpuSocketJson>,
}

/// The number of the job's CPUs on a node, in the current form. The threads per core are derived from it.
#[derive(Default, Deserialize)]
#[serde(default)]
struct NodeCpusJson {
    count: SlurmNumber,
}

/// One CPU socket of a job's node with all its cores, in the current form.
#[derive(Deserialize)]
struct CpuSocketJson {
    index: u16,
    cores: Vec<CpuCoreJson>,
}

/// One core of a socket in the current form, whose status says whether the job has the core.
#[derive(Deserialize)]
struct CpuCoreJson {
    /// The core's index within its socket.
    index: u16,
    status: CoreStatus,
}

/// A node in the legacy form, which lists only the job's cores.
#[derive(Deserialize)]
struct LegacyNodeJson {
    nodename: String,
    /// The sockets by their index.
    #[serde(default)]
    sockets: BTreeMap<u16, LegacySocketJson>,
}

/// One CPU socket of a job's node with the job's cores on it, in the legacy form.
#[derive(Deserialize)]
struct LegacySocketJson {
    /// The cores by their index within the socket.
    cores: BTreeMap<u16, CoreStatus>,
}

/// The status of a core in either form, reduced to whether the job has the core.
#[derive(Deserialize)]
#[serde(from = "SlurmStrings")]
struct CoreStatus {
    is_allocated: bool,
}

impl From<SlurmStrings> for CoreStatus {
    fn from(status: SlurmStrings) -> Self {
        Self { is_allocated: status.contains("allocated") || status.contains("allocated_and_in_use") }
    }
}

/// A serde visitor that accepts the key `nodes` in both forms. The current form's object gives a [`NodeListJson`], and
/// the legacy form's string gives an empty list.
struct NodeListVisitor;

impl<'de> Visitor<'de> for NodeListVisitor {
    type Value = NodeListJson;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a host list or an object")
    }

    fn visit_str<E>(self, _host_list: &str) -> Result<NodeListJson, E> {
        Ok(NodeListJson::default())
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<NodeListJson, A::Error> {
        NodeListJson::deserialize(MapAccessDeserializer::new(map))
    }
}

/// Reads the key `nodes` of either form. An untagged enum would first copy a large job's million cores.
fn node_list_or_host_list<'de, D: Deserializer<'de>>(deserializer: D) -> Result<NodeListJson, D::Error> {
    deserializer.deserialize_any(NodeListVisitor)
}

impl JobResourcesJson {
    /// Returns the job's cores on each node, without GPUs. The nodes have the same order as in `gres_detail`.
    pub(super) fn into_node_allocations(self) -> Vec<NodeAllocation> {
        let current = self.nodes.allocation.into_iter().map(AllocatedNodeJson::into_allocation);
        let legacy = self.allocated_nodes.into_iter().map(LegacyNodeJson::into_allocation);
        current.chain(legacy).collect()
    }
}

impl AllocatedNodeJson {
    fn into_allocation(self) -> NodeAllocation {
        let mut cores = Vec::new();
        for socket in &self.sockets {
            for core in &socket.cores {
                if core.status.is_allocated {
                    cores.push(AllocatedCore { socket: socket.index, index_in_socket: core.index });
                }
            }
        }

        // The record doesn't state the threads per core, so they are taken to be the job's CPUs per core.
        let cpus: usize = self.cpus.count.get().unwrap_or(0);
        let threads_per_core = cpus.checked_div(cores.len()).unwrap_or(1).max(1);
        let cores_per_socket = self.sockets.iter().map(|socket| socket.cores.len()).max().unwrap_or(0);
        let layout = CpuLayout::new(self.sockets.len(), cores_per_socket, threads_per_core);

        NodeAllocation { host: self.name, cores, layout, gpu_indices: Vec::new() }
    }
}

impl LegacyNodeJson {
    fn into_allocation(self) -> NodeAllocation {
        let mut cores = Vec::new();
        for (&socket_index, socket) in &self.sockets {
            for (&core_index, status) in &socket.cores {
                if status.is_allocated {
                    cores.push(AllocatedCore { socket: socket_index, index_in_socket: core_index });
                }
            }
        }
        NodeAllocation { host: self.nodename, cores, layout: None, gpu_indices: Vec::new() }
    }
}
