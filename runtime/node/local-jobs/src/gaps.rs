//! Logs once what the table lacks, and why.

/// A reason why something is missing from the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KnowledgeGap {
    CgroupsUnreadable,
    ProcessesHidden,
    EnvironmentUnreadable,
    EnvironmentBlocked,
    AccountRefused,
    GpusPartitioned,
}

impl KnowledgeGap {
    fn explanation(self) -> &'static str {
        match self {
            Self::CgroupsUnreadable => "Slurm's control groups can't be read, so jobs may be missing",
            Self::ProcessesHidden => {
                "/proc hides the jobs' processes (hidepid or ProtectProc), so whatever their control groups don't say \
                 is missing: accounts and GPUs, and maybe users, ids and hardware threads"
            }
            Self::EnvironmentUnreadable => {
                "the jobs' environments can't be read, so accounts and GPUs are missing; that needs root, or \
                 CAP_SYS_PTRACE and CAP_DAC_READ_SEARCH"
            }
            Self::EnvironmentBlocked => "a job's process hangs, so its account and GPUs may be missing",
            Self::AccountRefused => "a job's account is left out, because its text can't be a tag",
            Self::GpusPartitioned => "GPUs are divided into instances, which Slurm numbers apart, so GPUs are missing",
        }
    }
}

/// The gaps that have been logged.
#[derive(Debug, Default)]
pub(crate) struct KnowledgeGaps(Vec<KnowledgeGap>);

impl KnowledgeGaps {
    pub(crate) fn note(&mut self, gap: KnowledgeGap) {
        if !self.0.contains(&gap) {
            self.0.push(gap);
            tracing::warn!("table jobs: {}", gap.explanation());
        }
    }
}
