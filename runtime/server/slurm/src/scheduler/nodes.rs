//! A record of `sinfo --json`: one node in Slurm 22.05, and since then a group of like nodes.

use serde::Serialize;
use serde_json::Value;

use super::gres::gpu_count;
use super::values::{Number, Words, text};

/// No processor has more to a core.
const MAX_THREADS: u16 = 64;

/// A node's sockets, cores per socket, and threads per core.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) sockets: u16,
    pub(crate) cores: u16,
    pub(crate) threads: u16,
}

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct NodeState {
    pub(crate) hostname: String,
    states: Vec<String>,
    cpus_allocated: usize,
    /// In MiB.
    memory_allocated: u64,
    gpus_allocated: u32,
    pub(crate) jobs_running: u32,
    #[serde(skip)]
    pub(crate) shape: Option<Shape>,
}

impl Shape {
    pub(super) fn new(sockets: Option<usize>, cores: Option<usize>, threads: Option<usize>) -> Option<Self> {
        let count = |count: Option<usize>| u16::try_from(count?).ok().filter(|&count| count > 0);
        Some(Self {
            sockets: count(sockets)?,
            cores: count(cores)?,
            threads: count(threads).filter(|&threads| threads <= MAX_THREADS)?,
        })
    }
}

pub(crate) fn read(record: &str) -> Vec<NodeState> {
    let record: Value = serde_json::from_str(record).unwrap_or_default();
    let field = |older: &str, newer: &str| record.pointer(newer).unwrap_or(&record[older]);
    let Words(hosts) = field("name", "/nodes/nodes").into();
    let states = [field("state", "/node/state"), &record["state_flags"]].map(Words::from);
    let [sockets, cores, threads] =
        ["sockets", "cores", "threads"].map(|key| Number::from(field(key, &format!("/{key}/maximum"))).get());
    let node = NodeState {
        hostname: String::new(),
        states: states.iter().flat_map(|words| &words.0).map(|state| state.to_uppercase()).collect(),
        // Only this figure is the sum over a group.
        cpus_allocated: Number::from(field("alloc_cpus", "/cpus/allocated")).get().unwrap_or(0) / hosts.len().max(1),
        memory_allocated: Number::from(field("alloc_memory", "/memory/allocated")).get().unwrap_or(0),
        gpus_allocated: gpu_count(&text(field("gres_used", "/gres/used"))),
        jobs_running: 0,
        shape: Shape::new(sockets, cores, threads),
    };
    hosts.into_iter().map(|hostname| NodeState { hostname, ..node.clone() }).collect()
}
