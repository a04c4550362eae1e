//! Reads a job's account and GPUs from the environment of one of its processes.
//!
//! The job's user can forge all of that, so nothing here is trusted to be well-formed or small.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::time::Duration;

use ccrt_system::TimeoutGuard;
use procfs::ProcError;

use crate::gaps::{KnowledgeGap, KnowledgeGaps};
use crate::job::checked_name;
use crate::processes::ProcessFiles;
use crate::step::StepKind;

/// How long a read may take. It needs the process's memory, which is locked while that waits for a dead file server.
const READ_TIMEOUT: Duration = Duration::from_millis(200);
/// The number of GPUs that a node is taken to have at most.
const MAX_GPUS: u32 = 128;

type Variables = HashMap<OsString, OsString>;

/// What the environment of one step says.
#[derive(Debug, Default)]
pub(crate) struct StepEnvironment {
    pub(crate) account: Option<String>,
    /// The GPUs, by their positions among those that Slurm manages on this node.
    pub(crate) gres_indices: BTreeSet<u32>,
    pub(crate) shares_gpus: bool,
}

/// The reason why a process gives no [`StepEnvironment`].
pub(crate) enum MissingEnvironment {
    /// The process has ended, or has cleared its environment. Another process of the step may do.
    NotInThisProcess,
    /// The environment can't be read, and no other of the step is likely to be.
    Unreadable,
}

/// The reader of environments, which gives up on a process that hangs.
#[derive(Debug, Default)]
pub(crate) struct EnvironmentReader {
    guard: TimeoutGuard,
}

impl EnvironmentReader {
    pub(crate) fn read(
        &mut self,
        files: &ProcessFiles,
        pid: u32,
        kind: StepKind,
        gaps: &mut KnowledgeGaps,
    ) -> Result<StepEnvironment, MissingEnvironment> {
        let files = files.clone();
        let gap = match self.guard.call(&pid.to_string(), READ_TIMEOUT, move || files.open(pid)?.environ()) {
            Ok(Ok(variables)) if variables.keys().any(|name| name.as_encoded_bytes().starts_with(b"SLURM_")) => {
                return Ok(interpret(&variables, kind, gaps));
            }
            Ok(Err(ProcError::PermissionDenied(_))) => KnowledgeGap::EnvironmentUnreadable,
            Ok(_) => return Err(MissingEnvironment::NotInThisProcess),
            Err(_) => KnowledgeGap::EnvironmentBlocked,
        };
        gaps.note(gap);
        Err(MissingEnvironment::Unreadable)
    }
}

fn interpret(variables: &Variables, kind: StepKind, gaps: &mut KnowledgeGaps) -> StepEnvironment {
    let get = |name: &str| variables.get(OsStr::new(name)).map(|value| value.to_string_lossy());

    let given_account = get("SLURM_JOB_ACCOUNT").filter(|account| !account.is_empty() && account != "(null)");
    let account = given_account.as_deref().and_then(checked_name);
    if given_account.is_some() && account.is_none() {
        gaps.note(KnowledgeGap::AccountRefused);
    }

    // Slurm sets only one of the two lists for a step. The other is inherited, and may be about another node.
    // CUDA_VISIBLE_DEVICES is no help, because it counts from 0 in each job that has ConstrainDevices.
    let has_one_node = get("SLURM_JOB_NUM_NODES").is_none_or(|count| count == "1");
    let gpu_list = match (kind, get("SLURM_STEP_GPUS")) {
        (StepKind::Tasks, Some(list)) => Some(list),
        (StepKind::Tasks, None) if !has_one_node => None,
        _ => get("SLURM_JOB_GPUS"),
    };
    let mut gres_indices = BTreeSet::new();
    for item in gpu_list.unwrap_or_default().split(',').take(MAX_GPUS as usize) {
        gres_indices.extend(item.parse::<u32>().ok().filter(|index| *index < MAX_GPUS));
    }

    let shares_gpus = get("SLURM_SHARDS_ON_NODE").is_some() || get("CUDA_MPS_ACTIVE_THREAD_PERCENTAGE").is_some();
    StepEnvironment { account, gres_indices, shares_gpus }
}
