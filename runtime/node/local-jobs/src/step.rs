//! The kinds of a job's steps, and the title by which a `slurmstepd` names its step.

/// The kind of a step, which decides what its processes say about the job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StepKind {
    /// The batch script, or the shell of `salloc`. It has all that the job has on this node.
    WholeJob,
    /// The step that keeps the allocation open, and that adopts logins by ssh.
    Extern,
    /// The tasks of one `srun`.
    Tasks,
}

impl StepKind {
    /// Returns the kind of the step `batch`, `interactive`, `extern` or `NUMBER`.
    pub(crate) fn of(name: &str) -> Option<Self> {
        // A component of a heterogeneous step is `NUMBER+NUMBER`.
        match name.split('+').next().unwrap_or_default() {
            // Releases before 20.11 gave these steps as numbers in some places.
            "batch" | "interactive" | "4294967294" => Some(Self::WholeJob),
            "extern" | "4294967295" => Some(Self::Extern),
            number => number.parse::<u32>().ok().map(|_| Self::Tasks),
        }
    }
}

/// What a title such as `slurmstepd: [12.batch]` says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StepTitle {
    pub(crate) job_id: u32,
    pub(crate) kind: StepKind,
}

impl StepTitle {
    pub(crate) fn parse(title: &str) -> Option<Self> {
        let (inside, _) = title.strip_prefix("slurmstepd: [")?.split_once(']')?;
        // The daemon that manages a job's steps adds " stepmgr".
        let id = inside.split(' ').next()?;
        let (job, step) = id.split_once('.').unwrap_or((id, "batch"));
        Some(Self { job_id: job.parse().ok()?, kind: StepKind::of(step)? })
    }
}

/// The processes of one step. They may include its `slurmstepd`.
pub(crate) struct StepProcesses {
    pub(crate) kind: StepKind,
    /// A name that no other step of the job has had on this node.
    pub(crate) name: String,
    /// The processes' ids, with those that Slurm has started itself first, as far as that is known.
    pub(crate) pids: Vec<u32>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn titles_of_all_releases_are_read() {
        for (title, kind) in [
            ("[12.batch]", StepKind::WholeJob),
            ("[12]", StepKind::WholeJob),
            ("[12.interactive]", StepKind::WholeJob),
            ("[12.extern stepmgr]", StepKind::Extern),
            ("[12.4294967295]", StepKind::Extern),
            ("[12.0+1]   ", StepKind::Tasks),
        ] {
            assert_eq!(StepTitle::parse(&format!("slurmstepd: {title}")), Some(StepTitle { job_id: 12, kind }));
        }
        for title in ["slurmstepd: [12:namespace]", "slurmstepd: [12.namespace]", "slurmstepd infinity", "[12.0]"] {
            assert_eq!(StepTitle::parse(title), None);
        }
    }
}
