//! Translates a job's cores and GPU indices from Slurm's numbering to the ids that metrics have.

use std::collections::HashMap;

use regex::Regex;
use serde::Serialize;

use crate::scheduler::{CpuLayout, NodeAllocation, SlurmJob};

/// A table that translates Slurm's GPU indices to the ids that metrics have, for one group of hosts. It comes from one
/// entry of the configuration key `gpuPciAddrs`.
pub(crate) struct HostGpuIds {
    /// The pattern that the names of the group's hosts match.
    pub(crate) hosts: Regex,
    /// The id of each GPU, in the order of Slurm's indices.
    pub(crate) ids: Vec<String>,
}

/// The hardware threads and GPUs that a job has on one node, in the JSON form that the job service takes.
#[derive(Serialize)]
pub(crate) struct NodeResources<'a> {
    hostname: &'a str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    hwthreads: Vec<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    accelerators: Vec<&'a str>,
}

/// The resources of a job on all of its nodes, as far as they could be determined. They go into the report of the job's
/// start.
pub(crate) struct MappedResources<'a> {
    pub(crate) nodes: Vec<NodeResources<'a>>,
    /// The reason, for the log, why a node lacks threads or GPUs. With several such nodes, it is about the last.
    /// `None` means that nothing is missing.
    pub(crate) missing: Option<String>,
}

/// Returns a job's resources. `layouts` are by host name. Of `gpu_ids`, the first entry that matches a host counts.
pub(crate) fn map_resources<'a>(
    job: &'a SlurmJob,
    layouts: &HashMap<String, CpuLayout>,
    gpu_ids: &'a [HostGpuIds],
) -> MappedResources<'a> {
    let slurm_names_gpus = job.nodes.iter().any(|node| !node.gpu_indices.is_empty());
    let mut nodes = Vec::with_capacity(job.nodes.len());
    let mut missing = None;

    for node in &job.nodes {
        let host = &node.host;
        let configured_ids = configured_gpu_ids(gpu_ids, host);
        let accelerators = if slurm_names_gpus {
            gpu_ids_by_index(&node.gpu_indices, configured_ids)
        } else {
            gpu_ids_in_comment(&job.comment, configured_ids)
        };
        if accelerators.len() < node.gpu_indices.len() {
            let count = configured_ids.len();
            missing = Some(format!("gpuPciAddrs has {count} GPUs for {host}, and the job has {:?}", node.gpu_indices));
        }

        let hwthreads = match layouts.get(host).copied().or(node.layout) {
            Some(layout) => hwthread_ids(node, layout),
            None => Vec::new(),
        };
        if hwthreads.is_empty() {
            let reason = if node.cores.is_empty() { "no longer tells its cores" } else { "doesn't tell the layout" };
            missing = Some(format!("Slurm {reason} on {host}"));
        }

        nodes.push(NodeResources { hostname: host, hwthreads, accelerators });
    }
    MappedResources { nodes, missing }
}

/// Returns the ids of all hardware threads of the allocated cores, in ascending order.
///
/// The numbering is Linux's on x86: the first thread of every core, then the second thread of every core.
fn hwthread_ids(node: &NodeAllocation, layout: CpuLayout) -> Vec<u32> {
    let cores_per_socket = u32::from(layout.cores_per_socket);
    let cores_per_node = u32::from(layout.sockets) * cores_per_socket;

    let mut ids = Vec::new();
    for core in &node.cores {
        let first_thread = u32::from(core.socket) * cores_per_socket + u32::from(core.index_in_socket);
        for thread in 0..u32::from(layout.threads_per_core) {
            ids.push(first_thread.saturating_add(cores_per_node.saturating_mul(thread)));
        }
    }
    ids.sort_unstable();
    ids
}

fn configured_gpu_ids<'a>(gpu_ids: &'a [HostGpuIds], host: &str) -> &'a [String] {
    match gpu_ids.iter().find(|entry| entry.hosts.is_match(host)) {
        Some(entry) => &entry.ids,
        None => &[],
    }
}

/// Returns the id of each of Slurm's GPU indices. An index without a configured id is left out.
fn gpu_ids_by_index<'a>(indices: &[u8], configured_ids: &'a [String]) -> Vec<&'a str> {
    indices.iter().filter_map(|&index| configured_ids.get(usize::from(index))).map(String::as_str).collect()
}

/// Returns the GPU ids in a job's comment, where some sites' prologs write them. Users write other things
/// there, so the result is empty unless the whole comment is a list of ids.
fn gpu_ids_in_comment<'a>(comment: &'a str, configured_ids: &[String]) -> Vec<&'a str> {
    let words: Vec<_> = comment.split(',').map(str::trim).collect();
    if words.iter().all(|word| is_gpu_id(word, configured_ids)) { words } else { Vec::new() }
}

fn is_gpu_id(word: &str, configured_ids: &[String]) -> bool {
    let is_pci_address = word.split(':').count() == 3
        && word.contains('.')
        && word.chars().all(|c| c.is_ascii_hexdigit() || ":.".contains(c));
    let is_uuid = (word.starts_with("GPU-") || word.starts_with("MIG-")) && !word.contains(' ');
    is_pci_address || is_uuid || configured_ids.iter().any(|id| id == word)
}
