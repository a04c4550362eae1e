//! Tells cheaply whether a `slurmd` may have started a step, and whether a `slurmstepd` may have ended.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::processes::ProcessFiles;

/// The most `slurmd` processes that are watched. Only test clusters have more than one.
const MAX_NODE_DAEMONS: usize = 16;
/// The position of `cminflt` among the words after the name in `/proc/PID/stat`.
const CHILD_FAULTS_POSITION: usize = 8;

/// A watch on the node's `slurmd` processes.
///
/// `slurmd` starts a step through a child that ends at once. Reaping that child raises its count of its children's page
/// faults, so one read shows that there may be a new step.
#[derive(Debug, Default)]
pub(crate) struct StepStartWatch {
    /// Each daemon's open `stat` and its latest count, by its process id.
    daemons: BTreeMap<u32, (File, Option<u64>)>,
}

impl StepStartWatch {
    pub(crate) fn add(&mut self, files: &ProcessFiles, pid: u32) {
        if self.daemons.len() < MAX_NODE_DAEMONS
            && let Ok(stat) = File::open(files.folder().join(format!("{pid}/stat")))
        {
            self.daemons.insert(pid, (stat, None));
        }
    }

    /// Returns true if a daemon is new, has ended, or has reaped a child since the previous call.
    pub(crate) fn has_seen_activity(&mut self) -> bool {
        let mut has_activity = false;
        self.daemons.retain(|_, (stat, former_count)| {
            let count = read_child_faults(stat);
            has_activity |= count.is_none() || count != *former_count;
            *former_count = count;
            count.is_some()
        });
        has_activity
    }
}

/// Returns `None` if the process has ended, or has become another program, as each child of `slurmd` does.
fn read_child_faults(stat: &File) -> Option<u64> {
    let mut line = [0; 256];
    let length = stat.read_at(&mut line, 0).ok()?;
    let (_, words) = str::from_utf8(&line[..length]).ok()?.split_once(" (slurmd) ")?;
    words.split(' ').nth(CHILD_FAULTS_POSITION)?.parse().ok()
}

/// A watch on the ends of some processes, which costs one system call for all of them.
#[derive(Debug)]
pub(crate) struct ExitWatch(Vec<OwnedFd>);

impl ExitWatch {
    /// Returns `None` if any process can't be watched, as before Linux 5.3.
    pub(crate) fn new(pids: impl Iterator<Item = u32>) -> Option<Self> {
        let open = |pid: u32| pidfd_open(Pid::from_raw(pid.try_into().ok()?)?, PidfdFlags::empty()).ok();
        pids.map(open).collect::<Option<_>>().map(Self)
    }

    pub(crate) fn has_seen_exit(&self) -> bool {
        let mut watched: Vec<_> = self.0.iter().map(|process| PollFd::new(process, PollFlags::IN)).collect();
        !watched.is_empty() && poll(&mut watched, Some(&Timespec::default())) != Ok(0)
    }
}
