//! Jobs and nodes, as three generations of Slurm print them. Each node has 2 sockets of 4 cores with 2 threads.

pub(super) use ccrt_system::now_in_seconds as now;
use serde_json::{Value, json};

pub(super) const HOSTS: [&str; 3] = ["a1", "a2", "login"];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dialect {
    /// Plain numbers and strings, and only the job's cores.
    V22,
    /// Wrapped numbers and lists of strings, and still only the job's cores.
    V23,
    /// All of a node's cores.
    V25,
}

#[derive(Clone)]
pub(super) struct Job {
    pub(super) id: u32,
    pub(super) state: &'static str,
    pub(super) submission: i64,
    pub(super) start: i64,
    pub(super) end: i64,
    /// With each host's cores, counted across its sockets, and its generic resources.
    pub(super) hosts: Vec<(&'static str, &'static [usize], &'static str)>,
    /// Merged into the records.
    pub(super) in_queue: Value,
    pub(super) in_accounting: Value,
}

/// Before this test first asked, so that its times fit together.
pub(super) fn ago(seconds: i64) -> i64 {
    thread_local!(static BEGINNING: i64 = now());
    BEGINNING.with(|beginning| beginning - seconds)
}

impl Dialect {
    fn number(self, number: i64) -> Value {
        if self == Self::V22 { json!(number) } else { json!({"set": true, "infinite": false, "number": number}) }
    }

    fn word(self, word: &str) -> Value {
        if self == Self::V22 { json!(word) } else { json!(word.split('+').collect::<Vec<_>>()) }
    }
}

impl Job {
    /// On the cores 1 and 6 of `a1`, with its third GPU.
    pub(super) fn running(id: u32) -> Self {
        let hosts = vec![("a1", &[1, 6][..], "gpu:a100:1(IDX:2)")];
        let in_queue = json!({});
        let in_accounting = json!({});
        Self { id, state: "RUNNING", submission: ago(1100), start: ago(1000), end: 0, hosts, in_queue, in_accounting }
    }

    /// The resources of [`running`](Self::running), as the job service should get them.
    pub(super) fn resources() -> Value {
        json!([{"hostname": "a1", "hwthreads": [1, 6, 9, 14], "accelerators": ["0:0C:0.0"]}])
    }

    pub(super) fn ended(&self, state: &'static str) -> Self {
        Self { state, end: now(), ..self.clone() }
    }

    fn node_list(&self) -> String {
        self.hosts.iter().map(|host| host.0).collect::<Vec<_>>().join(",")
    }

    fn cpus(&self) -> usize {
        self.hosts.iter().map(|host| host.1.len() * 2).sum()
    }

    fn allocation(&self, dialect: Dialect) -> Value {
        let newer = |(index, (name, cores, _)): (usize, &(&str, &[usize], _))| {
            let status = |core| if cores.contains(&core) { "ALLOCATED" } else { "UNALLOCATED" };
            let sockets = [0, 1].map(|socket| {
                let cores = [0, 1, 2, 3].map(|core| json!({"index": core, "status": [status(socket * 4 + core)]}));
                json!({"index": socket, "cores": cores})
            });
            json!({"index": index, "name": name, "cpus": {"count": cores.len() * 2, "used": 0}, "sockets": sockets})
        };
        let older = |(name, cores, _): &(&str, &[usize], _)| {
            let mut sockets = json!({});
            for core in *cores {
                sockets[(core / 4).to_string()]["cores"][(core % 4).to_string()] = "allocated".into();
            }
            json!({"sockets": sockets, "nodename": name})
        };
        match dialect {
            Dialect::V25 => json!({"nodes": {"allocation": Vec::from_iter(self.hosts.iter().enumerate().map(newer))}}),
            _ => json!({"nodes": self.node_list(), "allocated_nodes": Vec::from_iter(self.hosts.iter().map(older))}),
        }
    }

    pub(super) fn queued(&self, dialect: Dialect) -> Value {
        let record = json!({
            "job_id": self.id, "job_state": dialect.word(self.state), "name": "test", "comment": "",
            "user_name": "ada", "account": "physics", "partition": "work",
            "submit_time": dialect.number(self.submission), "start_time": dialect.number(self.start),
            "end_time": dialect.number(if self.end > 0 { self.end } else { self.start + 7200 }),
            "time_limit": dialect.number(120), "array_job_id": dialect.number(0), "shared": null,
            "tres_alloc_str": format!("cpu={},mem=1G", self.cpus()),
            "gres_detail": Vec::from_iter(self.hosts.iter().map(|host| host.2)),
            "nodes": self.node_list(), "job_resources": self.allocation(dialect),
        });
        crate::support::merged(record, &self.in_queue)
    }

    pub(super) fn accounted(&self, dialect: Dialect) -> Value {
        let record = json!({
            "job_id": self.id, "state": {"current": dialect.word(self.state)}, "name": "test",
            "user": "ada", "account": "physics", "partition": "work", "array": {"job_id": 0},
            "time": {"submission": self.submission, "start": self.start, "end": self.end, "limit": dialect.number(120)},
            "nodes": if self.hosts.is_empty() { "None assigned".into() } else { self.node_list() },
            "steps": [{"step": {"name": "batch"}}],
            "tres": {"allocated": [{"type": "cpu", "name": null, "count": self.cpus()}]},
        });
        crate::support::merged(record, &self.in_accounting)
    }
}

pub(super) fn answer(jobs: impl IntoIterator<Item = Value>) -> String {
    format!("{:#}", json!({"meta": {}, "jobs": Vec::from_iter(jobs), "errors": []}))
}

/// Each is mixed and draining, with 4 CPUs, 512 MiB and 3 GPUs in use.
pub(super) fn nodes(dialect: Dialect) -> String {
    let used = "gpu:a100:2(IDX:0-1),gpu:v100:1(IDX:2)";
    let one = |name| {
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
    if dialect == Dialect::V22 { json!({"nodes": HOSTS.map(one)}) } else { json!({"sinfo": [group, group]}) }
        .to_string()
}
