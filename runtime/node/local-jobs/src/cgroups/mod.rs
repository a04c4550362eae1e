//! Finds the jobs in Slurm's control groups. These are the layouts below `/sys/fs/cgroup`:
//!
//! ```text
//! version 1   CONTROLLER/slurm[_NODE]/uid_UID/job_ID/step_STEP[/task_N]
//! version 2   SLICE/[NODE_]slurmstepd.scope/job_ID/step_STEP/{slurm,user[/task_N]}
//! ```
//!
//! `NODE` appears in builds with `--enable-multiple-slurmd`. `SLICE` is `system.slice` unless `CgroupSlice` is set. From
//! Slurm 26.05 on, a job's folder in version 2 has the job's SLUID as its name, such as `sEKNKTV3WPV500`.

mod job_cgroups;
mod watch;

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub(crate) use job_cgroups::JobCgroups;
use watch::{CgroupWatch, WatchedFolder};

use crate::gaps::{KnowledgeGap, KnowledgeGaps};
use crate::hwthread_set::HwthreadSet;

/// The hierarchies of version 1 in which Slurm's plugins make groups.
const CONTROLLERS: [&str; 7] = ["freezer", "cpuset", "memory", "devices", "cpuacct", "cpu,cpuacct", "cpuacct,cpu"];
/// How many slices may lie above Slurm's scope.
const MAX_SLICE_DEPTH: usize = 3;
/// How often the groups are listed although inotify has reported nothing. It doesn't see a new mount.
const SCAN_INTERVAL: Duration = Duration::from_secs(300);

/// What one scan has found.
#[derive(Debug, Default)]
pub(crate) struct SlurmCgroups {
    /// The jobs by the names of their folders.
    pub(crate) jobs: BTreeMap<String, JobCgroups>,
    /// The hardware threads that `CoreSpecCount` or `CpuSpecList` keeps for the system.
    pub(crate) reserved_hwthreads: HwthreadSet,
}

/// The scanner of the control groups, which lists them only after a change.
#[derive(Debug)]
pub(crate) struct CgroupScanner {
    mount_point: PathBuf,
    watch: CgroupWatch,
    next_scan: Option<Instant>,
    has_met_unreadable_folder: bool,
}

impl CgroupScanner {
    pub(crate) fn new(root: &Path) -> Self {
        let mount_point = root.join("sys/fs/cgroup");
        Self { mount_point, watch: CgroupWatch::new(), next_scan: None, has_met_unreadable_folder: false }
    }

    /// Returns the jobs' groups, or `None` if they are as at the previous call.
    pub(crate) fn scan_if_changed(&mut self, now: Instant, gaps: &mut KnowledgeGaps) -> Option<SlurmCgroups> {
        if !self.watch.may_have_changed() && self.next_scan.is_some_and(|next_scan| now < next_scan) {
            return None;
        }
        self.next_scan = Some(now + SCAN_INTERVAL);

        let mut found = SlurmCgroups::default();
        self.watch.begin_scan();
        for (name, folder) in self.list(&self.mount_point.clone(), WatchedFolder::AboveSlurm) {
            if CONTROLLERS.contains(&name.as_str()) {
                self.scan_controller(&folder, &mut found);
            } else {
                self.scan_unit(&name, &folder, 0, &mut found);
            }
        }
        self.watch.end_scan();

        if self.has_met_unreadable_folder {
            gaps.note(KnowledgeGap::CgroupsUnreadable);
        }
        Some(found)
    }

    /// Scans one hierarchy of version 1.
    fn scan_controller(&mut self, controller: &Path, found: &mut SlurmCgroups) {
        for (name, slurm) in self.list(controller, WatchedFolder::AboveSlurm) {
            if name != "slurm" && !name.starts_with("slurm_") {
                continue;
            }
            for (name, folder) in self.list(&slurm, WatchedFolder::OfSlurm) {
                if let Some(uid) = name.strip_prefix("uid_").and_then(|digits| digits.parse().ok()) {
                    self.scan_jobs(&folder, Some(uid), found);
                } else if name == "system" {
                    found.reserved_hwthreads.add_all(&read_cpuset(&folder).unwrap_or_default());
                }
            }
        }
    }

    /// Scans the group of a systemd unit in version 2, which has `depth` slices above it.
    fn scan_unit(&mut self, name: &str, folder: &Path, depth: usize, found: &mut SlurmCgroups) {
        if name == "slurmstepd.scope" || name.ends_with("_slurmstepd.scope") {
            self.scan_jobs(folder, None, found);
        } else if name == "slurmd.service" {
            found.reserved_hwthreads.add_all(&read_cpuset(folder).unwrap_or_default());
        } else if is_system_slice(name) && depth < MAX_SLICE_DEPTH {
            for (name, child) in self.list(folder, WatchedFolder::AboveSlurm) {
                self.scan_unit(&name, &child, depth + 1, found);
            }
        }
    }

    fn scan_jobs(&mut self, parent: &Path, uid: Option<u32>, found: &mut SlurmCgroups) {
        for (name, folder) in self.list(parent, WatchedFolder::OfSlurm) {
            let id = name.strip_prefix("job_").and_then(|digits| digits.parse().ok());
            if id.is_none() && !is_sluid(&name) {
                continue;
            }
            let steps = self.list(&folder, WatchedFolder::OfSlurm);
            let job = found.jobs.entry(name).or_default();
            job.id = id;
            job.uid = uid;
            if let Some(cpuset) = read_cpuset(&folder) {
                job.cpuset.get_or_insert_default().add_all(&cpuset);
            }
            job.add_folder(folder, steps);
        }
    }

    /// Watches a folder, and returns the names and paths of the folders in it.
    fn list(&mut self, folder: &Path, kind: WatchedFolder) -> Vec<(String, PathBuf)> {
        self.watch.add(folder, kind);
        list_folders(folder).unwrap_or_else(|error| {
            let is_slurms = kind == WatchedFolder::OfSlurm || folder == self.mount_point;
            self.has_met_unreadable_folder |= is_slurms && error.kind() == ErrorKind::PermissionDenied;
            Vec::new()
        })
    }
}

/// Returns the names and paths of the folders in `folder`, sorted. Links, such as `cpu` to `cpu,cpuacct`, are left out.
fn list_folders(folder: &Path) -> std::io::Result<Vec<(String, PathBuf)>> {
    let mut folders = Vec::new();
    for entry in folder.read_dir()?.flatten() {
        if entry.file_type().is_ok_and(|file_type| file_type.is_dir()) {
            folders.push((entry.file_name().to_string_lossy().into_owned(), entry.path()));
        }
    }
    folders.sort_unstable();
    Ok(folders)
}

/// Returns the hardware threads to which a group is confined. Without `ConstrainCores`, the file is empty or missing.
fn read_cpuset(folder: &Path) -> Option<HwthreadSet> {
    HwthreadSet::parse(&fs::read_to_string(folder.join("cpuset.cpus")).ok()?)
}

fn may_lead_to_slurm(name: &str) -> bool {
    name.contains("slurm") || is_system_slice(name) || CONTROLLERS.contains(&name)
}

/// Returns true for a slice other than the users', below which they may make groups of any name.
fn is_system_slice(name: &str) -> bool {
    name.ends_with(".slice") && name != "user.slice"
}

/// Returns true for `s` and 13 digits of Crockford's base 32.
fn is_sluid(name: &str) -> bool {
    let is_digit = |character: char| character.is_ascii_digit() || character.is_ascii_uppercase();
    name.strip_prefix('s').is_some_and(|digits| digits.len() == 13 && digits.chars().all(is_digit))
}
