//! What the node knows about one job.

use std::path::PathBuf;

use crate::hwthread_set::HwthreadSet;

/// The longest name of a user or an account, in bytes.
const MAX_NAME_BYTES: usize = 128;

/// A Slurm job that runs on this node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalJob {
    /// Slurm's number of the job. It is `None` if the control group's name lacks it, and `slurmstepd` can't be seen.
    pub id: Option<u32>,
    /// The user's id. It is `None` until a control group's name or a process has shown it.
    pub uid: Option<u32>,
    /// The user's name, or the user's id if that has no name. It is `None` until the lookup has ended.
    pub user: Option<String>,
    /// The account, as the job's environment gives it.
    pub account: Option<String>,
    /// The job's control groups: one in version 2, one for each controller in version 1, and none if Slurm uses none.
    pub cgroups: Vec<PathBuf>,
    /// The hardware threads on which the job may run. Other jobs may have them too.
    pub hwthreads: HwthreadSet,
    /// Whether `hwthreads` is only an upper bound, because the job's processes can't be seen.
    pub hides_hwthreads: bool,
    /// The GPUs that the job's environment names. Other jobs may name them too.
    pub gpus: Vec<LocalGpu>,
    /// Whether the job has only a share of its GPUs, by Slurm's `shard` or `mps`.
    pub shares_gpus: bool,
}

/// A GPU, with each id under which metrics may name it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LocalGpu {
    /// The index in NVML or ROCm SMI.
    pub index: u32,
    /// The address as the collectors write it, such as `00000000:3B:00.0`. It is `None` if no driver shows the GPU.
    pub pci_address: Option<String>,
    /// The UUID of one of NVIDIA's GPUs, which begins with `GPU-`.
    pub uuid: Option<String>,
}

/// Returns the name of a user or an account, unless it would do harm as the value of a tag.
pub(crate) fn checked_name(text: &str) -> Option<String> {
    let is_allowed = |character: char| character.is_ascii_graphic() || character == ' ' || character.is_alphanumeric();
    let is_well_formed = text.chars().all(is_allowed) && text.trim() == text && !text.ends_with('\\');
    if is_well_formed && (1..=MAX_NAME_BYTES).contains(&text.len()) { Some(text.to_owned()) } else { None }
}
