//! One job's control groups, and the processes in them.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::list_folders;
use crate::hwthread_set::HwthreadSet;
use crate::step::{StepKind, StepProcesses};

/// The most groups of one step that are read. In version 1, the job's user can make more.
const MAX_GROUPS_OF_STEP: usize = 2048;

/// What the names and the settings of a job's control groups say.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct JobCgroups {
    pub(crate) id: Option<u32>,
    pub(crate) uid: Option<u32>,
    /// The hardware threads to which the job is confined, if it is.
    pub(crate) cpuset: Option<HwthreadSet>,
    pub(crate) folders: Vec<PathBuf>,
    /// The names of the steps, without `step_`.
    steps: BTreeSet<String>,
}

impl JobCgroups {
    pub(super) fn add_folder(&mut self, folder: PathBuf, children: Vec<(String, PathBuf)>) {
        self.folders.push(folder);
        for (name, _) in children {
            self.steps.extend(name.strip_prefix("step_").map(str::to_owned));
        }
    }

    /// Returns the steps that have processes, or `None` if no list of processes can be read.
    pub(crate) fn read_processes(&self) -> Option<Vec<StepProcesses>> {
        let mut is_readable = false;
        let mut steps = Vec::new();
        for name in &self.steps {
            let mut pids = Vec::new();
            for folder in self.folders_for_processes() {
                is_readable |= add_pids_below(&folder.join(format!("step_{name}")), &mut pids);
            }
            steps.push(StepProcesses { kind: StepKind::of(name).unwrap_or(StepKind::Tasks), name: name.clone(), pids });
        }

        // In version 1, proctrack/cgroup puts each slurmstepd into the job's own group.
        let mut pids = Vec::new();
        for folder in self.folders_for_processes() {
            is_readable |= add_pids(folder, &mut pids);
        }
        steps.push(StepProcesses { kind: StepKind::Tasks, name: String::new(), pids });

        steps.retain(|step| !step.pids.is_empty());
        for step in &mut steps {
            step.pids.sort_unstable();
            step.pids.dedup();
        }
        if is_readable { Some(steps) } else { None }
    }

    /// Returns the folders of one hierarchy, since all have the same processes. The freezer's is the one by which Slurm
    /// itself tracks them.
    fn folders_for_processes(&self) -> Vec<&Path> {
        // The hierarchy is three levels above a job's folder.
        let hierarchy_of = |folder: &PathBuf| folder.ancestors().nth(3).map(Path::to_owned);
        let mut hierarchies: Vec<_> = self.folders.iter().filter_map(hierarchy_of).collect();
        hierarchies.sort_by_key(|hierarchy| (!hierarchy.ends_with("freezer"), !hierarchy.ends_with("cpuset")));
        let Some(chosen) = hierarchies.first() else { return Vec::new() };
        self.folders.iter().filter(|folder| folder.starts_with(chosen)).map(PathBuf::as_path).collect()
    }
}

/// Adds the processes of a group and of all below it. Returns true if any list could be read.
fn add_pids_below(top: &Path, pids: &mut Vec<u32>) -> bool {
    let mut is_readable = false;
    let mut waiting = vec![top.to_owned()];
    for _ in 0..MAX_GROUPS_OF_STEP {
        let Some(folder) = waiting.pop() else { break };
        is_readable |= add_pids(&folder, pids);
        waiting.extend(list_folders(&folder).unwrap_or_default().into_iter().map(|(_, child)| child));
    }
    is_readable
}

fn add_pids(folder: &Path, pids: &mut Vec<u32>) -> bool {
    let Ok(list) = fs::read_to_string(folder.join("cgroup.procs")) else { return false };
    pids.extend(list.lines().filter_map(|line| line.trim().parse::<u32>().ok()));
    true
}
