//! Keeps the list of the node's jobs up to date.

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ccrt_system::{Host, Hwthread};

use crate::background::BackgroundAnswer;
use crate::cgroups::CgroupScanner;
use crate::environment::EnvironmentReader;
use crate::gaps::{KnowledgeGap, KnowledgeGaps};
use crate::gpus::GpuInventory;
use crate::hwthread_set::HwthreadSet;
use crate::job::LocalJob;
use crate::processes::ProcessFiles;
use crate::step_search::StepSearch;
use crate::tracked_job::{InspectionContext, JobSource, TrackedJob};
use crate::users::UserNames;

/// How old the list of GPUs may be when a job gets a GPU. A prolog may have divided one, or loaded the driver.
const MAX_INVENTORY_AGE: Duration = Duration::from_secs(10);
/// The number of jobs of which it is remembered that they have had control groups.
const MAX_RECENT_JOBS: usize = 1024;

/// The finder of the Slurm jobs that run on this node.
#[derive(Debug)]
pub struct LocalJobFinder {
    root: PathBuf,
    topology: Vec<Hwthread>,
    /// The ids of `topology`.
    online: HwthreadSet,
    reserved: HwthreadSet,
    cgroups: CgroupScanner,
    /// Whether `tracked` comes from the control groups. While those show a job, no processes are searched.
    uses_cgroups: bool,
    /// The latest jobs that have had control groups. Those end with their groups, even if a daemon lingers.
    recent_cgroup_jobs: VecDeque<u32>,
    search: StepSearch,
    files: ProcessFiles,
    environments: EnvironmentReader,
    users: UserNames,
    gpus: BackgroundAnswer<GpuInventory>,
    gaps: KnowledgeGaps,
    /// The jobs by the names that their control groups have, or would have.
    tracked: BTreeMap<String, TrackedJob>,
    /// Whether a user's name or the list of GPUs is still awaited.
    awaits_answer: bool,
    jobs: Vec<LocalJob>,
}

impl LocalJobFinder {
    /// Returns a finder for the node whose `/sys`, `/proc` and `/etc` are below `root`. It has found nothing yet.
    ///
    /// `topology` is the result of [`Host::hwthreads`]. It is read again if a job begins while other threads are online.
    pub fn new(root: &Path, topology: impl AsRef<[Hwthread]>) -> Self {
        let topology = topology.as_ref().to_vec();
        let files = ProcessFiles::new(root);
        Self {
            root: root.to_owned(),
            online: topology.iter().map(|hwthread| hwthread.id).collect(),
            topology,
            reserved: HwthreadSet::default(),
            cgroups: CgroupScanner::new(root),
            uses_cgroups: false,
            recent_cgroup_jobs: VecDeque::new(),
            search: StepSearch::new(files.clone()),
            files,
            environments: EnvironmentReader::default(),
            users: UserNames::new(root),
            gpus: BackgroundAnswer::default(),
            gaps: KnowledgeGaps::default(),
            tracked: BTreeMap::new(),
            awaits_answer: false,
            jobs: Vec::new(),
        }
    }

    /// Returns the jobs as of the latest refresh.
    pub fn jobs(&self) -> &[LocalJob] {
        &self.jobs
    }

    /// Returns the hardware threads that are online.
    pub fn topology(&self) -> &[Hwthread] {
        &self.topology
    }

    /// Returns the hardware threads that Slurm keeps for the system, and gives to no job.
    pub fn reserved_hwthreads(&self) -> &HwthreadSet {
        &self.reserved
    }

    /// Looks for changes. It returns false if the jobs and the threads are as before.
    pub fn refresh(&mut self, now: Instant) -> bool {
        let mut has_changed = false;
        let had_cgroups = self.uses_cgroups;
        if let Some(found) = self.cgroups.scan_if_changed(now, &mut self.gaps) {
            has_changed = self.reserved != found.reserved_hwthreads;
            self.reserved = found.reserved_hwthreads;
            self.uses_cgroups = !found.jobs.is_empty();
            if self.uses_cgroups {
                let sources = found.jobs.into_iter().map(|(name, cgroups)| (name, JobSource::Cgroups(cgroups)));
                has_changed |= self.track(sources.collect(), now);
            }
        }
        let needs_processes = self.tracked.values().any(|tracked| tracked.is_due(now));
        if !self.uses_cgroups && (self.search.refresh(needs_processes, now) || had_cgroups) {
            let mut sources = BTreeMap::new();
            for (&id, daemons) in self.search.daemons() {
                if !self.recent_cgroup_jobs.contains(&id) {
                    sources.insert(format!("job_{id}"), JobSource::Daemons { id, daemons: daemons.clone() });
                }
            }
            has_changed |= self.track(sources, now);
        }

        let has_inspected = self.inspect_due_jobs(now);
        if has_changed || has_inspected || self.awaits_answer {
            let jobs = self.describe_jobs(now);
            has_changed |= jobs != self.jobs;
            self.jobs = jobs;
        }
        has_changed
    }

    /// Makes `sources` the tracked jobs, and returns true if any has begun or ended.
    fn track(&mut self, sources: BTreeMap<String, JobSource>, now: Instant) -> bool {
        let has_other_jobs = !self.tracked.keys().eq(sources.keys());
        if has_other_jobs {
            self.follow_topology();
        }
        self.tracked.retain(|name, _| sources.contains_key(name));
        for (name, source) in sources {
            let tracked = self.tracked.entry(name).or_insert_with(|| TrackedJob::new(source.clone(), now));
            tracked.update_source(source, now);
            if has_other_jobs {
                tracked.note_other_jobs_changed(&self.online, now);
            }
        }
        has_other_jobs
    }

    /// Reads the topology again if other threads are online. Some sites switch SMT on or off for each job.
    fn follow_topology(&mut self) {
        let list = std::fs::read_to_string(self.root.join("sys/devices/system/cpu/online")).unwrap_or_default();
        if HwthreadSet::parse(&list).is_some_and(|online| online != self.online) {
            let topology = Host::new(&self.root).hwthreads();
            if !topology.is_empty() {
                self.online = topology.iter().map(|hwthread| hwthread.id).collect();
                self.topology = topology;
            }
        }
    }

    /// Looks at the processes of each job whose turn it is, and returns true if there was one.
    fn inspect_due_jobs(&mut self, now: Instant) -> bool {
        let mut due = Vec::new();
        let mut living_jobs = 0;
        for tracked in self.tracked.values_mut() {
            if !tracked.is_due(now) {
                living_jobs += usize::from(tracked.is_alive);
                continue;
            }
            let steps = match &tracked.source {
                JobSource::Cgroups(cgroups) => cgroups.read_processes(),
                JobSource::Daemons { daemons, .. } => Some(self.search.processes_of(daemons)),
            };
            living_jobs += usize::from(steps.as_ref().is_none_or(|steps| !steps.is_empty()));
            due.push((tracked, steps));
        }

        let has_due_jobs = !due.is_empty();
        let mut context = InspectionContext {
            files: &self.files,
            environments: &mut self.environments,
            gaps: &mut self.gaps,
            online: &self.online,
            has_other_jobs: living_jobs > 1,
        };
        for (tracked, steps) in due {
            let former_gpu_count = tracked.gres_indices.len();
            tracked.inspect(steps, &mut context, now);
            if self.uses_cgroups
                && let Some(id) = tracked.job.id
                && !self.recent_cgroup_jobs.contains(&id)
            {
                self.recent_cgroup_jobs.truncate(MAX_RECENT_JOBS);
                self.recent_cgroup_jobs.push_front(id);
            }
            if tracked.gres_indices.len() > former_gpu_count {
                let root = self.root.clone();
                self.gpus.renew(now, MAX_INVENTORY_AGE, move || GpuInventory::read(&root));
            }
        }
        has_due_jobs
    }

    fn describe_jobs(&mut self, now: Instant) -> Vec<LocalJob> {
        let inventory = self.gpus.latest();
        if matches!(inventory, Some(GpuInventory::Partitioned)) {
            self.gaps.note(KnowledgeGap::GpusPartitioned);
        }

        let mut jobs = Vec::new();
        for tracked in self.tracked.values().filter(|tracked| tracked.is_alive) {
            let mut job = tracked.job.clone();
            job.user = job.uid.and_then(|uid| self.users.name_of(uid, now));
            job.gpus = tracked.gres_indices.iter().filter_map(|index| inventory?.gpu(*index)).collect();
            jobs.push(job);
        }
        self.awaits_answer = self.gpus.is_waiting() || jobs.iter().any(|job| job.uid.is_some() && job.user.is_none());
        jobs
    }
}
