//! Reads what `/proc` says about a process. Any process may end at any moment.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use procfs::process::Process;
use procfs::{FromRead, ProcError, ProcResult};
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::hwthread_set::HwthreadSet;
use crate::step::StepTitle;

/// The most threads of one process whose affinity is read.
const MAX_THREADS: usize = 4096;

/// The lines of `/proc/PID/status` that matter here.
///
/// procfs's own `Status` fails on a name that isn't UTF-8, by which a job could hide its processes.
#[derive(Debug, Default)]
pub(crate) struct ProcessStatus {
    pub(crate) name: String,
    pub(crate) parent: u32,
    /// The real user id.
    pub(crate) uid: Option<u32>,
    is_zombie: bool,
    has_several_threads: bool,
    /// The affinity of the main thread, as a list.
    allowed_cpus: String,
}

impl FromRead for ProcessStatus {
    fn from_read<R: Read>(mut file: R) -> ProcResult<Self> {
        let mut bytes = Vec::with_capacity(4096);
        file.read_to_end(&mut bytes)?;

        let mut status = Self::default();
        for line in String::from_utf8_lossy(&bytes).lines() {
            let Some((key, value)) = line.split_once(':') else { continue };
            match key {
                "Name" => status.name = value.trim().to_owned(),
                "State" => status.is_zombie = value.trim().starts_with(['Z', 'X']),
                "PPid" => status.parent = value.trim().parse().unwrap_or(0),
                "Uid" => status.uid = value.split_whitespace().next().and_then(|id| id.parse().ok()),
                "Threads" => status.has_several_threads = value.trim() != "1",
                "Cpus_allowed_list" => status.allowed_cpus = value.trim().to_owned(),
                _ => {}
            }
        }
        Ok(status)
    }
}

/// The reason why a process has no status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MissingProcess {
    Ended,
    /// The process exists, but `/proc` doesn't show it to this user.
    Hidden,
}

/// The node's `/proc`.
#[derive(Clone, Debug)]
pub(crate) struct ProcessFiles {
    folder: PathBuf,
    /// Whether the folder is a real procfs, and not a copy of one.
    is_live: bool,
    /// Whether the folder is this process's own `/proc`, so that system calls take the ids in it.
    is_own: bool,
    own_uid: u32,
}

impl ProcessFiles {
    pub(crate) fn new(root: &Path) -> Self {
        let folder = root.join("proc");
        let is_live = rustix::fs::statfs(&folder).is_ok_and(|mount| mount.f_type == rustix::fs::PROC_SUPER_MAGIC);
        let is_own = is_live && root == Path::new("/");
        Self { folder, is_live, is_own, own_uid: rustix::process::getuid().as_raw() }
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(crate) fn is_live(&self) -> bool {
        self.is_live
    }

    pub(crate) fn is_own(&self) -> bool {
        self.is_own
    }

    pub(crate) fn open(&self, pid: u32) -> ProcResult<Process> {
        Process::new_with_root(self.folder.join(pid.to_string()))
    }

    pub(crate) fn status(&self, pid: u32) -> Result<ProcessStatus, MissingProcess> {
        match ProcessStatus::from_file(self.folder.join(format!("{pid}/status"))) {
            // A process whose main thread has ended looks like a zombie while its other threads run.
            Ok(status) if status.is_zombie && !status.has_several_threads => Err(MissingProcess::Ended),
            Ok(status) => Ok(status),
            Err(ProcError::PermissionDenied(_)) => Err(MissingProcess::Hidden),
            Err(_) if self.is_own && exists_for_another_user(pid) => Err(MissingProcess::Hidden),
            Err(_) => Err(MissingProcess::Ended),
        }
    }

    /// Returns true if the process is a `slurmstepd`, or a copy of one that is about to become a task.
    ///
    /// Any user can give a process that name. So it must belong to root, or to this user, as in a personal cluster.
    pub(crate) fn is_step_daemon(&self, status: &ProcessStatus) -> bool {
        status.name.starts_with("slurmstepd") && (status.uid == Some(0) || status.uid == Some(self.own_uid))
    }

    /// Returns false if the process runs another program than `slurmstepd`, as `sudo` does through a link of that name.
    ///
    /// Only root can tell.
    pub(crate) fn may_run_slurmstepd(&self, pid: u32) -> bool {
        match self.open(pid).and_then(|process| process.exe()) {
            Ok(program) => program.file_name().unwrap_or_default().to_string_lossy().contains("slurmstepd"),
            Err(_) => true,
        }
    }

    /// Returns the step that a `slurmstepd` serves, or `None` if it has ended or has no title yet.
    pub(crate) fn step_title(&self, pid: u32) -> Option<StepTitle> {
        let mut title = [0; 96];
        let length = File::open(self.folder.join(format!("{pid}/cmdline"))).ok()?.read(&mut title).ok()?;
        StepTitle::parse(&String::from_utf8_lossy(&title[..length]))
    }

    /// Adds the hardware threads on which any thread of the process may run, and returns the number of threads asked.
    ///
    /// OpenMP binds the main thread to one core, so that alone would say too little.
    pub(crate) fn add_affinity(&self, pid: u32, status: &ProcessStatus, affinity: &mut HwthreadSet) -> usize {
        affinity.add_all(&HwthreadSet::parse(&status.allowed_cpus).unwrap_or_default());
        if !status.has_several_threads {
            return 0;
        }
        let Ok(listing) = self.folder.join(format!("{pid}/task")).read_dir() else { return 0 };

        let mut count = 0;
        for entry in listing.flatten().take(MAX_THREADS) {
            count += 1;
            let thread = entry.file_name().to_str().and_then(|name| Pid::from_raw(name.parse().ok()?));
            // The system call costs a tenth of the file, but fails above 1024 hardware threads.
            if self.is_own
                && thread.is_some()
                && let Ok(cpus) = sched_getaffinity(thread)
            {
                add_cpu_set(&cpus, affinity);
            } else if let Ok(status) = ProcessStatus::from_file(entry.path().join("status")) {
                affinity.add_all(&HwthreadSet::parse(&status.allowed_cpus).unwrap_or_default());
            }
        }
        count
    }
}

fn add_cpu_set(cpus: &CpuSet, affinity: &mut HwthreadSet) {
    for id in (0..CpuSet::MAX_CPU).filter(|id| cpus.is_set(*id)).take(cpus.count() as usize) {
        affinity.insert(id as u32);
    }
}

/// Returns true if the kernel has this process, and this user may not signal it. No signal is sent.
fn exists_for_another_user(pid: u32) -> bool {
    let Some(pid) = i32::try_from(pid).ok().and_then(Pid::from_raw) else { return false };
    rustix::process::test_kill_process(pid).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
}
