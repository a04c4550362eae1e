//! Finds jobs by their `slurmstepd` processes, for a Slurm that uses no control groups.
//!
//! A large node has thousands of processes, most of them the kernel's. So each process is looked at once, and only
//! the ids that the kernel has given out since the previous listing are listed. That is done when `slurmd` has been
//! active, and otherwise seldom, since most new processes soon end.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use rustix::fs::{RawDir, SeekFrom};

use crate::daemon_watch::{ExitWatch, StepStartWatch};
use crate::processes::ProcessFiles;
use crate::step::{StepKind, StepProcesses, StepTitle};

/// How often new processes are listed although no known `slurmd` has been active.
const LISTING_INTERVAL: Duration = Duration::from_secs(10);
/// How often all of `/proc` is listed, to forget processes that have ended and to find any that were missed.
const FULL_LISTING_INTERVAL: Duration = Duration::from_secs(300);
/// At how many calls a process of Slurm's is looked at, until it has a step's title.
const LOOKS_AT_UNTITLED: u8 = 20;
/// A process's position in the listing of `/proc` is its id plus at least this. All other entries come before.
const FIRST_PROCESS_POSITION: u64 = 256;

/// The process id and the kind of each of a job's `slurmstepd`.
pub(crate) type StepDaemons = Vec<(u32, StepKind)>;

/// The searcher of `slurmstepd` processes and their descendants.
#[derive(Debug)]
pub(crate) struct StepSearch {
    files: ProcessFiles,
    /// `/proc/loadavg`, whose last word is the latest process id. It is `None` for a copy of `/proc`.
    loadavg: Option<File>,
    latest_pid: Option<u32>,
    next_listing: Option<Instant>,
    next_full_listing: Option<Instant>,
    step_starts: StepStartWatch,
    /// The watch on each job's first daemon. Without it, those daemons are looked at.
    exits: Option<ExitWatch>,
    /// The parent of each process that has been looked at.
    parents: HashMap<u32, u32>,
    /// The processes that may yet become a step's daemon, with the number of looks that are left for each.
    untitled: HashMap<u32, u8>,
    daemons: BTreeMap<u32, StepDaemons>,
}

impl StepSearch {
    pub(crate) fn new(files: ProcessFiles) -> Self {
        let loadavg = if files.is_live() { File::open(files.folder().join("loadavg")).ok() } else { None };
        Self {
            files,
            loadavg,
            latest_pid: None,
            next_listing: None,
            next_full_listing: None,
            step_starts: StepStartWatch::default(),
            exits: None,
            parents: HashMap::new(),
            untitled: HashMap::new(),
            daemons: BTreeMap::new(),
        }
    }

    /// Returns the daemons of each job, by the job's id.
    pub(crate) fn daemons(&self) -> &BTreeMap<u32, StepDaemons> {
        &self.daemons
    }

    /// Notices the steps that have begun or ended, and returns true if there are any.
    ///
    /// With `needs_processes`, [`Self::processes_of`] is up to date afterwards.
    pub(crate) fn refresh(&mut self, needs_processes: bool, now: Instant) -> bool {
        let mut has_changed = self.remove_ended_daemons();
        let is_slurmd_active = self.step_starts.has_seen_activity();
        let is_listing_due = self.next_listing.is_none_or(|next| now >= next) || !self.files.is_live();
        if needs_processes || is_slurmd_active || is_listing_due {
            self.look_at_new_processes(now);
        }

        // A job's tasks begin just after its daemon has got its title.
        if self.add_titled_daemons() {
            self.look_at_new_processes(now);
            self.exits = None;
            has_changed = true;
        }
        has_changed
    }

    fn look_at_new_processes(&mut self, now: Instant) {
        self.next_listing = Some(now + LISTING_INTERVAL);
        for pid in self.list_new_processes(now) {
            let Ok(status) = self.files.status(pid) else { continue };
            self.parents.insert(pid, status.parent);
            if status.name == "slurmd" {
                self.step_starts.add(&self.files, pid);
            }
            // slurmd forks, starts slurmstepd, and that sets its title once it has been told its step.
            if status.name == "slurmd" || self.files.is_step_daemon(&status) {
                self.untitled.insert(pid, LOOKS_AT_UNTITLED);
            }
        }
    }

    /// Returns true if any process has turned out to be the daemon of a step.
    fn add_titled_daemons(&mut self) -> bool {
        let mut has_changed = false;
        let mut untitled = Vec::from_iter(self.untitled.drain());
        untitled.sort_unstable();
        for (pid, looks_left) in untitled {
            match self.files.step_title(pid) {
                Some(title) => has_changed |= self.add_daemon(pid, title),
                None if looks_left > 1 => {
                    self.untitled.insert(pid, looks_left - 1);
                }
                None => {}
            }
        }
        has_changed
    }

    /// Removes each job's first daemons for as long as they have ended. One that lives shows that the job does.
    fn remove_ended_daemons(&mut self) -> bool {
        if self.exits.as_ref().is_some_and(|exits| !exits.has_seen_exit()) {
            return false;
        }
        // The watch is set before the look, so that it can't be on another process that has got a daemon's id.
        let first_daemons = self.daemons.values().filter_map(|daemons| Some(daemons.first()?.0));
        self.exits = if self.files.is_own() { ExitWatch::new(first_daemons) } else { None };

        let mut has_changed = false;
        self.daemons.retain(|job_id, daemons| {
            let has_ended = |(pid, _): &&(u32, StepKind)| !serves_job(&self.files, *pid, *job_id);
            let ended = daemons.iter().take_while(has_ended).count();
            daemons.drain(..ended);
            has_changed |= ended > 0;
            !daemons.is_empty()
        });
        if has_changed {
            self.exits = None;
        }
        has_changed
    }

    fn add_daemon(&mut self, pid: u32, title: StepTitle) -> bool {
        let Ok(status) = self.files.status(pid) else { return false };
        if !self.files.is_step_daemon(&status) || !self.files.may_run_slurmstepd(pid) {
            return false;
        }
        let daemons = self.daemons.entry(title.job_id).or_default();
        // A task has its daemon's title until it starts its program.
        if daemons.iter().any(|(daemon, _)| *daemon == pid || *daemon == status.parent) {
            return false;
        }
        daemons.retain(|(daemon, _)| serves_job(&self.files, *daemon, title.job_id));
        daemons.push((pid, title.kind));
        true
    }

    fn list_new_processes(&mut self, now: Instant) -> Vec<u32> {
        let latest_pid = self.read_latest_pid();
        let former_pid = std::mem::replace(&mut self.latest_pid, latest_pid);
        let (Some(former_pid), Some(latest_pid)) = (former_pid, latest_pid) else {
            return self.list_unknown_processes(now);
        };

        let mut pids = Vec::new();
        if latest_pid > former_pid {
            pids = self.list_processes(former_pid + 1, latest_pid);
        } else if latest_pid < former_pid {
            // The ids have reached pid_max, and have begun again.
            pids = self.list_processes(former_pid + 1, u32::MAX);
            pids.extend(self.list_processes(1, latest_pid));
        }
        if self.next_full_listing.is_none_or(|next| now >= next) {
            pids.extend(self.list_unknown_processes(now));
        }
        pids
    }

    fn list_unknown_processes(&mut self, now: Instant) -> Vec<u32> {
        self.next_full_listing = Some(now + FULL_LISTING_INTERVAL);
        let mut pids = self.list_processes(1, u32::MAX);
        pids.sort_unstable();
        self.parents.retain(|pid, _| pids.binary_search(pid).is_ok());
        pids.retain(|pid| !self.parents.contains_key(pid));
        pids
    }

    fn read_latest_pid(&self) -> Option<u32> {
        let mut line = [0; 128];
        let length = self.loadavg.as_ref()?.read_at(&mut line, 0).ok()?;
        str::from_utf8(&line[..length]).ok()?.split_whitespace().nth(4)?.parse().ok()
    }

    /// Returns the processes whose ids lie from `first` to `last`.
    fn list_processes(&self, first: u32, last: u32) -> Vec<u32> {
        let Ok(folder) = File::open(self.files.folder()) else { return Vec::new() };
        if self.files.is_live() {
            // If this fails, the listing only takes longer.
            let _ = rustix::fs::seek(&folder, SeekFrom::Start(FIRST_PROCESS_POSITION + u64::from(first)));
        }

        let mut pids = Vec::new();
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut listing = RawDir::new(&folder, &mut buffer);
        while let Some(Ok(entry)) = listing.next() {
            let Some(pid) = entry.file_name().to_str().ok().and_then(|name| name.parse().ok()) else { continue };
            if (first..=last).contains(&pid) {
                pids.push(pid);
            }
            if pid >= last {
                break;
            }
        }
        pids
    }

    /// Returns the descendants of each of a job's daemons, with parents before their children.
    pub(crate) fn processes_of(&self, daemons: &StepDaemons) -> Vec<StepProcesses> {
        // The kernel's threads and the system's daemons, whose parents are 2 and 1, belong to no job.
        let mut children: HashMap<u32, Vec<u32>> = HashMap::new();
        for (&pid, &parent) in self.parents.iter().filter(|(_, parent)| **parent > 2) {
            children.entry(parent).or_default().push(pid);
        }

        let mut steps = Vec::new();
        for &(daemon, kind) in daemons {
            let mut pids = vec![daemon];
            let mut next = 0;
            while let Some(&parent) = pids.get(next) {
                let mut found = children.remove(&parent).unwrap_or_default();
                // A process whose parent has ended has a new one, and the old one's id may have been given out again.
                found.retain(|pid| self.files.status(*pid).is_ok_and(|status| status.parent == parent));
                found.sort_unstable();
                pids.extend(found);
                next += 1;
            }
            steps.push(StepProcesses { kind, name: daemon.to_string(), pids });
        }
        steps
    }
}

fn serves_job(files: &ProcessFiles, pid: u32, job_id: u32) -> bool {
    files.step_title(pid).is_some_and(|title| title.job_id == job_id)
}
