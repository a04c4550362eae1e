//! Learns about one job from its processes, and decides when they are looked at again.

use std::collections::{BTreeSet, HashSet};
use std::time::{Duration, Instant};

use crate::cgroups::JobCgroups;
use crate::environment::{EnvironmentReader, MissingEnvironment};
use crate::gaps::{KnowledgeGap, KnowledgeGaps};
use crate::hwthread_set::HwthreadSet;
use crate::job::LocalJob;
use crate::processes::{MissingProcess, ProcessFiles, ProcessStatus};
use crate::step::{StepKind, StepProcesses};
use crate::step_search::StepDaemons;

/// The longest pause between two looks at a job, before the additions below. No event tells of a changed affinity.
const MAX_PAUSE: Duration = Duration::from_secs(60);
/// What each process and each thread that was read adds to the longest pause, which bounds the average cost.
const PAUSE_FOR_PROCESS: Duration = Duration::from_secs(12);
const PAUSE_FOR_THREAD: Duration = Duration::from_millis(500);
/// The most processes of one job that are read.
const MAX_PROCESSES: usize = 4096;
/// The most processes of a step whose environments are tried in one look.
const MAX_ENVIRONMENTS_TRIED: usize = 4;

/// The evidence by which a job is known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum JobSource {
    Cgroups(JobCgroups),
    Daemons { id: u32, daemons: StepDaemons },
}

/// What a look at a job's processes needs.
pub(crate) struct InspectionContext<'a> {
    pub(crate) files: &'a ProcessFiles,
    pub(crate) environments: &'a mut EnvironmentReader,
    pub(crate) gaps: &'a mut KnowledgeGaps,
    pub(crate) online: &'a HwthreadSet,
    pub(crate) has_other_jobs: bool,
}

/// A job, with what has been learnt about it so far.
#[derive(Debug)]
pub(crate) struct TrackedJob {
    pub(crate) source: JobSource,
    /// The job's description. The finder adds the user's name and the GPUs.
    pub(crate) job: LocalJob,
    /// The GPUs that any step has had, by Slurm's numbers. A job keeps them between its steps.
    pub(crate) gres_indices: BTreeSet<u32>,
    /// Whether the job has any process. Slurm sometimes fails to remove a job's control groups.
    pub(crate) is_alive: bool,
    /// The steps whose environments have been read, or can't be. The first one that is seen is the least likely to
    /// have been changed by the job.
    steps_with_environment: HashSet<String>,
    changed_at: Instant,
    next_inspection: Instant,
}

/// What one look at a job's processes has found.
#[derive(Default)]
struct Inspection {
    affinity: HwthreadSet,
    has_hidden_processes: bool,
    /// Whether a step that should have tasks has none, as at its start.
    awaits_tasks: bool,
    processes_read: usize,
    threads_read: usize,
}

impl TrackedJob {
    pub(crate) fn new(source: JobSource, now: Instant) -> Self {
        Self {
            source,
            job: LocalJob::default(),
            gres_indices: BTreeSet::new(),
            is_alive: false,
            steps_with_environment: HashSet::new(),
            changed_at: now,
            next_inspection: now,
        }
    }

    /// Takes the job's present evidence. If that has changed, the job is looked at now, and often in the time after.
    pub(crate) fn update_source(&mut self, source: JobSource, now: Instant) {
        if source != self.source {
            self.source = source;
            self.changed_at = now;
            self.next_inspection = now;
        }
    }

    /// Has the job looked at now if its cpuset has every thread, since what that means depends on the other jobs.
    pub(crate) fn note_other_jobs_changed(&mut self, online: &HwthreadSet, now: Instant) {
        if self.cpuset().is_some_and(|cpuset| cpuset.covers(online)) {
            self.next_inspection = now;
        }
    }

    pub(crate) fn is_due(&self, now: Instant) -> bool {
        now >= self.next_inspection
    }

    fn cpuset(&self) -> Option<&HwthreadSet> {
        match &self.source {
            JobSource::Cgroups(cgroups) => cgroups.cpuset.as_ref(),
            JobSource::Daemons { .. } => None,
        }
    }

    /// Updates the job from its `steps`, which are `None` if its processes can't be listed.
    pub(crate) fn inspect(&mut self, steps: Option<Vec<StepProcesses>>, context: &mut InspectionContext, now: Instant) {
        match &self.source {
            JobSource::Cgroups(cgroups) => {
                self.job.id = cgroups.id.or(self.job.id);
                self.job.uid = cgroups.uid.or(self.job.uid);
                self.job.cgroups = cgroups.folders.clone();
            }
            JobSource::Daemons { id, .. } => self.job.id = Some(*id),
        }
        self.is_alive = steps.as_ref().is_none_or(|steps| !steps.is_empty());

        // A cpuset with every thread doesn't tell jobs apart.
        let cpuset = self.cpuset().filter(|cpuset| !context.has_other_jobs || !cpuset.covers(context.online)).cloned();
        let mut inspection = Inspection { has_hidden_processes: steps.is_none(), ..Inspection::default() };
        let steps = steps.unwrap_or_default();
        self.steps_with_environment.retain(|name| steps.iter().any(|step| step.name == *name));
        for step in &steps {
            self.inspect_step(step, cpuset.is_none(), context, &mut inspection);
        }

        let is_incomplete = inspection.has_hidden_processes || inspection.processes_read >= MAX_PROCESSES;
        self.job.hides_hwthreads = cpuset.is_none() && is_incomplete;
        if let Some(cpuset) = cpuset {
            self.job.hwthreads = cpuset;
        } else if is_incomplete {
            self.job.hwthreads = context.online.clone();
        } else if !inspection.affinity.is_empty() {
            // A job that has no task for the moment keeps its threads.
            self.job.hwthreads = inspection.affinity;
        }

        let time_since_change = now - self.changed_at;
        let pause = if inspection.awaits_tasks || !self.is_alive { time_since_change / 8 } else { time_since_change };
        let max_pause = MAX_PAUSE
            + PAUSE_FOR_PROCESS * inspection.processes_read as u32
            + PAUSE_FOR_THREAD * inspection.threads_read as u32;
        self.next_inspection = now + pause.min(max_pause);
    }

    fn inspect_step(
        &mut self,
        step: &StepProcesses,
        needs_affinity: bool,
        context: &mut InspectionContext,
        inspection: &mut Inspection,
    ) {
        let mut tasks_seen = 0;
        for &pid in &step.pids {
            let needs_environment = step.kind != StepKind::Extern
                && tasks_seen < MAX_ENVIRONMENTS_TRIED
                && !self.steps_with_environment.contains(&step.name);
            let needs_identity = self.job.id.is_none() || self.job.uid.is_none_or(|uid| uid == 0);
            if !(needs_affinity || needs_environment || needs_identity) || inspection.processes_read >= MAX_PROCESSES {
                return;
            }

            inspection.processes_read += 1;
            let status = match context.files.status(pid) {
                Ok(status) => status,
                Err(MissingProcess::Ended) => continue,
                Err(MissingProcess::Hidden) => {
                    context.gaps.note(KnowledgeGap::ProcessesHidden);
                    inspection.has_hidden_processes = true;
                    return;
                }
            };
            if self.is_slurms_own(pid, &status, step.kind, context.files) {
                continue;
            }

            tasks_seen += 1;
            // Slurm runs some helpers as root in a job, so any other user takes precedence.
            if self.job.uid.is_none_or(|uid| uid == 0) {
                self.job.uid = status.uid.or(self.job.uid);
            }
            if needs_affinity && !inspection.affinity.covers(context.online) {
                inspection.threads_read += context.files.add_affinity(pid, &status, &mut inspection.affinity);
            }
            if needs_environment {
                self.read_environment(pid, step, context);
            }
        }
        inspection.awaits_tasks |= tasks_seen == 0 && step.kind != StepKind::Extern && !step.name.is_empty();
    }

    /// Returns true for a process that Slurm runs for itself, and that may run anywhere. It may tell the job's id.
    fn is_slurms_own(&mut self, pid: u32, status: &ProcessStatus, kind: StepKind, files: &ProcessFiles) -> bool {
        if !files.is_step_daemon(status) {
            // The extern step is kept open by a `sleep` that runs as root.
            return kind == StepKind::Extern && status.uid == Some(0);
        }
        if self.job.id.is_none() && files.may_run_slurmstepd(pid) {
            self.job.id = files.step_title(pid).map(|title| title.job_id);
        }
        true
    }

    fn read_environment(&mut self, pid: u32, step: &StepProcesses, context: &mut InspectionContext) {
        match context.environments.read(context.files, pid, step.kind, context.gaps) {
            Ok(environment) => {
                self.job.account = self.job.account.take().or(environment.account);
                self.job.shares_gpus |= environment.shares_gpus;
                self.gres_indices.extend(environment.gres_indices);
            }
            Err(MissingEnvironment::NotInThisProcess) => return,
            Err(MissingEnvironment::Unreadable) => {}
        }
        self.steps_with_environment.insert(step.name.clone());
    }
}
