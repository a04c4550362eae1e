//! From Slurm's cores and GPU indices to the ids that metrics have.

use std::collections::HashMap;

use regex::Regex;
use serde::Serialize;

use crate::scheduler::{Job, Shape, Share};

/// What a job has of one node.
#[derive(Serialize)]
pub(crate) struct Resource<'a> {
    hostname: &'a str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    hwthreads: Vec<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    accelerators: Vec<&'a str>,
}

/// Also says what is missing from them.
pub(crate) fn resources_of<'a>(
    job: &'a Job,
    shapes: &HashMap<String, Shape>,
    gpus: &'a [(Regex, Vec<String>)],
) -> (Vec<Resource<'a>>, Option<String>) {
    let mut gap = None;
    let resource = |share: &'a Share| {
        let host = &share.host;
        let ids = gpus.iter().find(|(hosts, _)| hosts.is_match(host)).map_or(&[][..], |(_, ids)| ids);
        let mut accelerators: Vec<_> =
            share.gpus.iter().filter_map(|&gpu| Some(&**ids.get(usize::from(gpu))?)).collect();
        if accelerators.len() < share.gpus.len() {
            gap = Some(format!("gpuPciAddrs has {} GPUs for {host}, and the job has {:?}", ids.len(), share.gpus));
        } else if share.gpus.is_empty() && job.shares.iter().all(|share| share.gpus.is_empty()) {
            accelerators = ids_in_comment(&job.comment, ids);
        }
        let hwthreads = hwthreads(share, shapes.get(host));
        if hwthreads.is_empty() {
            let why = if share.cores.is_empty() { "no longer tells its cores" } else { "doesn't tell the layout" };
            gap = Some(format!("Slurm {why} on {host}"));
        }
        Resource { hostname: host, hwthreads, accelerators }
    };
    let resources = job.shares.iter().map(resource).collect();
    (resources, gap)
}

/// As Linux numbers them on x86: the first thread of every core, then the second of every core.
fn hwthreads(share: &Share, node: Option<&Shape>) -> Vec<u32> {
    let Some(shape) = node.copied().or(share.shape) else { return Vec::new() };
    let [sockets, cores, threads] = [shape.sockets, shape.cores, shape.threads].map(u32::from);
    let firsts = share.cores.iter().map(|&(socket, core)| u32::from(socket) * cores + u32::from(core));
    let siblings =
        |first: u32| (0..threads).map(move |thread| first.saturating_add((sockets * cores).saturating_mul(thread)));
    let mut all: Vec<_> = firsts.flat_map(siblings).collect();
    all.sort_unstable();
    all
}

/// Some sites' prologs write a job's GPUs into its comment. Users write other things there.
fn ids_in_comment<'a>(comment: &'a str, configured: &[String]) -> Vec<&'a str> {
    let is_id = |word: &&str| {
        let is_pci_address = word.split(':').count() == 3
            && word.contains('.')
            && word.chars().all(|c| c.is_ascii_hexdigit() || ":.".contains(c));
        let is_uuid = word.starts_with("GPU-") || word.starts_with("MIG-");
        is_pci_address || is_uuid && !word.contains(' ') || configured.iter().any(|id| id == word)
    };
    let words: Vec<_> = comment.split(',').map(str::trim).collect();
    if words.iter().all(is_id) { words } else { Vec::new() }
}
