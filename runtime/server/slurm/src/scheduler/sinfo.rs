//! Parses the records that `sinfo --json` prints.
//!
//! In Slurm 22.05, a record is one node with flat fields. In later versions, it is a group of nodes that
//! are alike, with nested fields.

use serde::Serialize;
use serde_json::Value;

use super::gres::gpu_count;
use super::values::{SlurmNumber, SlurmStrings, text_of};

/// The largest plausible number of threads in a core. No processor has more.
const MAX_THREADS_PER_CORE: u16 = 64;

/// The numbers of sockets, cores and hardware threads in a node, by which a job's cores are translated to the ids of
/// hardware threads. None of the numbers is zero.
#[derive(Clone, Copy)]
pub(crate) struct CpuLayout {
    pub(crate) sockets: u16,
    pub(crate) cores_per_socket: u16,
    pub(crate) threads_per_core: u16,
}

impl CpuLayout {
    /// Returns `None` if one of the numbers is zero or implausibly large.
    pub(super) fn new(sockets: usize, cores_per_socket: usize, threads_per_core: usize) -> Option<Self> {
        let sockets = u16::try_from(sockets).ok()?;
        let cores_per_socket = u16::try_from(cores_per_socket).ok()?;
        let threads_per_core = u16::try_from(threads_per_core).ok()?;
        if sockets == 0 || cores_per_socket == 0 || !(1..=MAX_THREADS_PER_CORE).contains(&threads_per_core) {
            return None;
        }
        Some(Self { sockets, cores_per_socket, threads_per_core })
    }
}

/// The scheduling state and the allocated resources of one node. It serializes to the form that the job service takes.
#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SlurmNodeState {
    pub(crate) hostname: String,
    /// Slurm's base state and its flags, in upper case.
    states: Vec<String>,
    cpus_allocated: usize,
    /// The allocated memory in MiB.
    memory_allocated: u64,
    gpus_allocated: u32,
    /// The number of jobs on the node. `sinfo` doesn't show it, so it is 0 until the caller has counted the queue.
    pub(crate) jobs_running: u32,
    /// The node's CPU layout, or `None` if the record has no plausible one.
    #[serde(skip)]
    pub(crate) layout: Option<CpuLayout>,
}

/// Returns the nodes in one record. A malformed record has none.
pub(crate) fn parse_record(text: &str) -> Vec<SlurmNodeState> {
    let record: Value = serde_json::from_str(text).unwrap_or_default();
    let hosts = SlurmStrings::from(field(&record, "/nodes/nodes", "name"));

    let base_states = SlurmStrings::from(field(&record, "/node/state", "state"));
    let state_flags = SlurmStrings::from(&record["state_flags"]);
    let states = base_states.all().iter().chain(state_flags.all()).map(|state| state.to_uppercase()).collect();

    // Of a group's figures, only this one is the sum over its nodes.
    let cpus_allocated_in_group: usize = number(&record, "/cpus/allocated", "alloc_cpus").unwrap_or(0);
    let template = SlurmNodeState {
        hostname: String::new(),
        states,
        cpus_allocated: cpus_allocated_in_group / hosts.all().len().max(1),
        memory_allocated: number(&record, "/memory/allocated", "alloc_memory").unwrap_or(0),
        gpus_allocated: gpu_count(&text_of(field(&record, "/gres/used", "gres_used"))),
        jobs_running: 0,
        layout: cpu_layout(&record),
    };
    hosts.all().iter().map(|host| SlurmNodeState { hostname: host.clone(), ..template.clone() }).collect()
}

fn cpu_layout(record: &Value) -> Option<CpuLayout> {
    let sockets = number(record, "/sockets/maximum", "sockets")?;
    let cores_per_socket = number(record, "/cores/maximum", "cores")?;
    let threads_per_core = number(record, "/threads/maximum", "threads")?;
    CpuLayout::new(sockets, cores_per_socket, threads_per_core)
}

/// Returns the nested field of later versions if the record has it, and otherwise the flat field of Slurm 22.05.
fn field<'a>(record: &'a Value, nested_pointer: &str, flat_key: &str) -> &'a Value {
    record.pointer(nested_pointer).unwrap_or(&record[flat_key])
}

/// Returns a [`field`] as a number.
fn number<T: TryFrom<i64>>(record: &Value, nested_pointer: &str, flat_key: &str) -> Option<T> {
    SlurmNumber::from(field(record, nested_pointer, flat_key)).get()
}
