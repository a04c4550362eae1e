//! Values that are one of a few words, the same in JSON, URLs and the database.

use ccrt_database::keywords;

keywords! {
    /// How a job is doing, or how it has ended.
    #[derive(Default)]
    pub JobState {
        #[default] Running = "running", Completed = "completed", Failed = "failed", Cancelled = "cancelled",
        Timeout = "timeout", Preempted = "preempted", OutOfMemory = "out_of_memory", NodeFail = "node_fail",
        BootFail = "boot_fail", Deadline = "deadline", Pending = "pending", Suspended = "suspended",
        Stopped = "stopped",
    }
}

keywords! {
    /// Who else may run on a job's nodes.
    #[derive(Default)]
    pub Shared { #[default] None = "none", SingleUser = "single_user", MultiUser = "multi_user" }
}

impl Shared {
    /// From the number `exclusive`, which older formats have instead.
    pub(crate) fn from_exclusive(exclusive: i64) -> Option<Self> {
        [Self::MultiUser, Self::None, Self::SingleUser].get(usize::try_from(exclusive).ok()?).copied()
    }
}

keywords! {
    /// The part of a node that a series is about, from the finest to the coarsest.
    #[derive(Default)]
    pub Scope {
        Accelerator = "accelerator", Hwthread = "hwthread", Core = "core", MemoryDomain = "memoryDomain",
        Socket = "socket", #[default] Node = "node",
    }
}

keywords! {
    /// How the series of a node's parts are combined.
    pub Aggregation { Sum = "sum", Average = "avg" }
}

keywords! {
    /// Which of a job's statistics is its footprint.
    pub Statistic { Average = "avg", Minimum = "min", Maximum = "max" }
}

keywords! {
    /// What a metric that counts towards a job's energy measures.
    pub EnergyKind { Power = "power", Energy = "energy" }
}

keywords! {
    /// What the scheduler says of a node.
    pub SchedulerState {
        Allocated = "allocated", Mixed = "mixed", Idle = "idle", Reserved = "reserved", Down = "down",
        Unknown = "unknown",
    }
}

keywords! {
    /// How many of its metrics a node sends.
    pub Health { Full = "full", Partial = "partial", Failed = "failed" }
}
