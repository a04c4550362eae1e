//! Makes the JSON of jobs and nodes, as three generations of Slurm print it. Each node has 2 sockets of 4 cores with 2
//! threads.

pub(super) use ccrt_system::now_in_seconds as now;
use serde_json::{Value, json};

/// The hosts that `sinfo` lists.
pub(super) const HOSTS: [&str; 3] = ["a1", "a2", "login"];

/// The Slurm version whose JSON a test imitates, to check that `runtime slurm` reads the output of each version.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SlurmJsonDialect {
    /// Slurm 22 prints plain numbers and strings, and lists only the job's cores.
    V22,
    /// Slurm 23 prints numbers inside objects and strings inside lists, and lists only the job's cores.
    V23,
    /// Slurm 25 prints values as Slurm 23 does, and lists all of a node's cores.
    V25,
}

/// The cores and GPUs that a [`FakeSlurmJob`] has been given on one host.
#[derive(Clone)]
pub(super) struct HostAllocation {
    name: &'static str,
    /// The job's cores, numbered across the host's sockets.
    cores: &'static [usize],
    /// The job's generic resources, as `gres_detail` lists them. An empty text means none.
    gres: &'static str,
}

/// Returns a job's allocation on the host `name`.
pub(super) fn on_host(name: &'static str, cores: &'static [usize], gres: &'static str) -> HostAllocation {
    HostAllocation { name, cores, gres }
}

/// A made-up job, from which tests make the output of the scripts that stand in for `squeue` and `sacct`. Its times are
/// in Unix seconds.
#[derive(Clone)]
pub(super) struct FakeSlurmJob {
    pub(super) id: u32,
    /// Slurm's name for the state. A `+` separates the state from its flags.
    pub(super) state: &'static str,
    /// The time at which the job was submitted.
    pub(super) submission: i64,
    pub(super) start: i64,
    /// The time of the job's end, or 0 if it hasn't ended.
    pub(super) end: i64,
    /// The job's hosts, which are none if it has never started.
    pub(super) hosts: Vec<HostAllocation>,
    /// Changes that are merged into the job's record in `squeue`.
    pub(super) in_queue: Value,
    /// Changes that are merged into the job's record in `sacct`.
    pub(super) in_accounting: Value,
}

/// Returns the Unix time that lies `seconds` before this test's first call of this function, so that all of a test's
/// times fit together.
pub(super) fn ago(seconds: i64) -> i64 {
    thread_local!(static BEGINNING: i64 = now());
    BEGINNING.with(|beginning| beginning - seconds)
}

impl SlurmJsonDialect {
    /// Returns a number as this generation prints it.
    fn number(self, number: i64) -> Value {
        if self == Self::V22 { json!(number) } else { json!({"set": true, "infinite": false, "number": number}) }
    }

    /// Returns a job's state with its flags, as this generation prints it.
    fn state(self, state: &str) -> Value {
        if self == Self::V22 { json!(state) } else { json!(state.split('+').collect::<Vec<_>>()) }
    }
}

impl HostAllocation {
    /// Returns the host's record as Slurm 25 prints it. `index` is the host's position among the job's hosts.
    fn with_all_cores(&self, index: usize) -> Value {
        let status = |core| if self.cores.contains(&core) { "ALLOCATED" } else { "UNALLOCATED" };
        let sockets = [0, 1].map(|socket| {
            let cores = [0, 1, 2, 3].map(|core| json!({"index": core, "status": [status(socket * 4 + core)]}));
            json!({"index": socket, "cores": cores})
        });
        json!({"index": index, "name": self.name, "cpus": {"count": self.cores.len() * 2, "used": 0}, "sockets": sockets})
    }

    /// Returns the host's record as Slurm 22 and 23 print it.
    fn with_allocated_cores(&self) -> Value {
        let mut sockets = json!({});
        for core in self.cores {
            sockets[(core / 4).to_string()]["cores"][(core % 4).to_string()] = "allocated".into();
        }
        json!({"sockets": sockets, "nodename": self.name})
    }
}

impl FakeSlurmJob {
    /// Returns a job that runs on the cores 1 and 6 of `a1`, with that host's third GPU.
    pub(super) fn running(id: u32) -> Self {
        let hosts = vec![on_host("a1", &[1, 6], "gpu:a100:1(IDX:2)")];
        let in_queue = json!({});
        let in_accounting = json!({});
        Self { id, state: "RUNNING", submission: ago(1100), start: ago(1000), end: 0, hosts, in_queue, in_accounting }
    }

    /// Returns the resources of a job from [`running`](Self::running), as the job service should get them.
    pub(super) fn resources() -> Value {
        json!([{"hostname": "a1", "hwthreads": [1, 6, 9, 14], "accelerators": ["0:0C:0.0"]}])
    }

    /// Returns a copy of the job that has just ended in `state`.
    pub(super) fn ended(&self, state: &'static str) -> Self {
        Self { state, end: now(), ..self.clone() }
    }

    /// Returns the names of the job's hosts, separated by commas.
    fn node_list(&self) -> String {
        self.hosts.iter().map(|host| host.name).collect::<Vec<_>>().join(",")
    }

    /// Returns the number of the job's hardware threads.
    fn cpus(&self) -> usize {
        self.hosts.iter().map(|host| host.cores.len() * 2).sum()
    }

    /// Returns the `job_resources` of the job's record in `squeue`.
    fn allocation(&self, dialect: SlurmJsonDialect) -> Value {
        if dialect == SlurmJsonDialect::V25 {
            let hosts = Vec::from_iter(self.hosts.iter().enumerate().map(|(index, host)| host.with_all_cores(index)));
            json!({"nodes": {"allocation": hosts}})
        } else {
            let hosts = Vec::from_iter(self.hosts.iter().map(HostAllocation::with_allocated_cores));
            json!({"nodes": self.node_list(), "allocated_nodes": hosts})
        }
    }

    /// Returns the job's record in `squeue`.
    pub(super) fn queued(&self, dialect: SlurmJsonDialect) -> Value {
        let record = json!({
            "job_id": self.id, "job_state": dialect.state(self.state), "name": "test", "comment": "",
            "user_name": "ada", "account": "physics", "partition": "work",
            "submit_time": dialect.number(self.submission), "start_time": dialect.number(self.start),
            "end_time": dialect.number(if self.end > 0 { self.end } else { self.start + 7200 }),
            "time_limit": dialect.number(120), "array_job_id": dialect.number(0), "shared": null,
            "tres_alloc_str": format!("cpu={},mem=1G", self.cpus()),
            "gres_detail": Vec::from_iter(self.hosts.iter().map(|host| host.gres)),
            "nodes": self.node_list(), "job_resources": self.allocation(dialect),
        });
        crate::support::merged(record, &self.in_queue)
    }

    /// Returns the job's record in `sacct`.
    pub(super) fn accounted(&self, dialect: SlurmJsonDialect) -> Value {
        let record = json!({
            "job_id": self.id, "state": {"current": dialect.state(self.state)}, "name": "test",
            "user": "ada", "account": "physics", "partition": "work", "array": {"job_id": 0},
            "time": {"submission": self.submission, "start": self.start, "end": self.end, "limit": dialect.number(120)},
            "nodes": if self.hosts.is_empty() { "None assigned".into() } else { self.node_list() },
            "steps": [{"step": {"name": "batch"}}],
            "tres": {"allocated": [{"type": "cpu", "name": null, "count": self.cpus()}]},
        });
        crate::support::merged(record, &self.in_accounting)
    }
}

/// Returns the output of `squeue` or `sacct` that lists these records.
pub(super) fn job_list_output(jobs: impl IntoIterator<Item = Value>) -> String {
    format!("{:#}", json!({"meta": {}, "jobs": Vec::from_iter(jobs), "errors": []}))
}

/// Returns the output of `sinfo`. Each node is mixed and draining, with 4 CPUs, 512 MiB and 3 GPUs in use.
pub(super) fn sinfo_output(dialect: SlurmJsonDialect) -> String {
    let used = "gpu:a100:2(IDX:0-1),gpu:v100:1(IDX:2)";
    let node_record = |name| {
        json!({
            "name": name, "state": "mixed", "state_flags": ["DRAIN"], "sockets": 2, "cores": 4, "threads": 2,
            "cpus": 16, "alloc_cpus": 4, "alloc_memory": 512, "gres": "gpu:4", "gres_used": used,
        })
    };
    let group = json!({
        "nodes": {"nodes": HOSTS}, "node": {"state": ["MIXED", "DRAIN"]},
        "sockets": {"maximum": 2}, "cores": {"maximum": 4}, "threads": {"maximum": 2},
        "cpus": {"allocated": 4 * HOSTS.len()}, "memory": {"allocated": 512}, "gres": {"used": used},
    });
    if dialect == SlurmJsonDialect::V22 {
        json!({"nodes": HOSTS.map(node_record)}).to_string()
    } else {
        json!({"sinfo": [group, group]}).to_string()
    }
}
