//! The enums of the model, whose values are the same words in JSON, in URLs and in the database.

use ccrt_database::keywords;
use schemars::JsonSchema;

keywords! {
    /// The scheduler's state of a job: that it runs, or the way in which it has ended.
    #[derive(Default)]
    pub JobState {
        #[default]
        Running = "running",
        Completed = "completed",
        Failed = "failed",
        Cancelled = "cancelled",
        Timeout = "timeout",
        Preempted = "preempted",
        OutOfMemory = "out_of_memory",
        NodeFail = "node_fail",
        BootFail = "boot_fail",
        Deadline = "deadline",
        Pending = "pending",
        Suspended = "suspended",
        Stopped = "stopped",
    }
}

keywords! {
    /// Whether a job has its nodes to itself, or may share them with its user's other jobs or with anyone's.
    #[derive(Default)]
    pub JobSharing {
        /// The job has its nodes to itself.
        #[default]
        None = "none",
        /// Other jobs of the same user may run there.
        SingleUser = "single_user",
        /// Jobs of any user may run there.
        MultiUser = "multi_user",
    }
}

impl JobSharing {
    /// Converts the number `exclusive`, which older formats have in place of `shared`.
    pub(crate) fn from_exclusive(exclusive: i64) -> Option<Self> {
        match exclusive {
            0 => Some(Self::MultiUser),
            1 => Some(Self::None),
            2 => Some(Self::SingleUser),
            _ => None,
        }
    }

    /// Returns the number that older formats have as `exclusive`.
    pub(crate) fn to_exclusive(self) -> i64 {
        match self {
            Self::MultiUser => 0,
            Self::None => 1,
            Self::SingleUser => 2,
        }
    }
}

keywords! {
    /// The part of a node that one series is about, in order from the finest to the coarsest.
    #[derive(Default, JsonSchema)]
    pub MetricScope {
        Accelerator = "accelerator",
        Hwthread = "hwthread",
        Core = "core",
        MemoryDomain = "memoryDomain",
        Socket = "socket",
        #[default]
        Node = "node",
    }
}

keywords! {
    /// The way in which the series of a node's parts combine into the series of a coarser scope.
    #[derive(JsonSchema)]
    pub ScopeAggregation { Sum = "sum", Average = "avg" }
}

keywords! {
    /// The statistic of a metric that stands for a whole job in lists and filters.
    #[derive(JsonSchema)]
    pub FootprintStatistic { Average = "avg", Minimum = "min", Maximum = "max" }
}

keywords! {
    /// The quantity that a metric measures, if the metric counts towards a job's energy.
    #[derive(JsonSchema)]
    pub EnergyKind { Power = "power", Energy = "energy" }
}

keywords! {
    /// A node's state in the scheduler.
    pub SchedulerState {
        Allocated = "allocated",
        Mixed = "mixed",
        Idle = "idle",
        Reserved = "reserved",
        Down = "down",
        Unknown = "unknown",
    }
}

keywords! {
    /// The health of a node's monitoring, by how many of its metrics arrive.
    pub MonitoringHealth {
        /// The node sends all its metrics.
        Full = "full",
        /// The node sends some of its metrics.
        Partial = "partial",
        /// The node sends none of its metrics.
        Failed = "failed",
    }
}
