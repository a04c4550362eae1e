//! A tree that stands for a node with 2 sockets of 2 cores. Core N has the hardware threads 2N and 2N + 1.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use ccrt_local_jobs::LocalJobReader;
use ccrt_system::Hwthread;
use ccrt_table_file::TableRows;

pub(crate) const SCOPE: &str = "sys/fs/cgroup/system.slice/slurmstepd.scope";
pub(crate) const ALICE: u32 = 61001;
pub(crate) const BOB: u32 = 61002;

pub(crate) struct FixtureNode {
    root: tempfile::TempDir,
    reader: LocalJobReader,
    now: Instant,
    pub(crate) table: TableRows,
}

impl FixtureNode {
    pub(crate) fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let hwthread =
            |id| Hwthread { id, core: id / 2, core_id: id / 2 % 2, die: id / 4, socket: id / 4, numa_domain: id / 4 };
        let reader = LocalJobReader::new(root.path(), Vec::from_iter((0..8).map(hwthread)));
        let mut node = Self { root, reader, now: Instant::now(), table: TableRows::default() };
        node.write("etc/passwd", format!("alice:x:{ALICE}:1::/:/bin/sh\nbob:x:{BOB}:1::/:/bin/sh\n"));
        node.write("proc/sys/kernel/hostname", "g1.example.org\n");
        node.write("sys/fs/cgroup/cgroup.procs", "");
        assert!(node.refresh());
        assert_eq!(node.table.columns, ["jobid", "user", "account", "uid"]);
        node
    }

    pub(crate) fn path(&self, path: &str) -> PathBuf {
        self.root.path().join(path)
    }

    pub(crate) fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), content).unwrap();
    }

    pub(crate) fn remove(&self, path: &str) {
        fs::remove_dir_all(self.path(path)).unwrap();
    }

    /// Adds a process whose name isn't UTF-8. `environment` has a space between its variables.
    pub(crate) fn add_task(&self, pid: u32, parent: u32, uid: u32, cpus: &str, environment: &str) {
        let rest =
            format!("\nState:\tS\nPPid:\t{parent}\nUid:\t{uid}\t0\t0\t0\nThreads:\t1\nCpus_allowed_list:\t{cpus}\n");
        self.write(&format!("proc/{pid}/status"), [b"Name:\ta\xff", rest.as_bytes()].concat());
        self.write(&format!("proc/{pid}/environ"), environment.replace(' ', "\0"));
    }

    /// Adds a `slurmstepd` for a step such as `12.batch`. It may run anywhere.
    pub(crate) fn add_daemon(&self, pid: u32, uid: u32, step: &str) {
        let status = format!("Name:\tslurmstepd\nPPid:\t1\nUid:\t{uid}\t0\t0\t0\nCpus_allowed_list:\t0-7\n");
        self.write(&format!("proc/{pid}/status"), status);
        self.write(&format!("proc/{pid}/cmdline"), format!("slurmstepd: [{step}]\0\0\0"));
    }

    /// Adds a step in version 2, with its daemon and one task, whose process ids are `pid` and the one after.
    pub(crate) fn add_step(&self, job_folder: &str, step: &str, pid: u32, uid: u32, cpus: &str, environment: &str) {
        let folder = format!("{job_folder}/step_{}", step.split_once('.').unwrap().1);
        self.write(&format!("{folder}/slurm/cgroup.procs"), format!("{pid}\n"));
        self.write(&format!("{folder}/user/task_0/cgroup.procs"), format!("{}\n", pid + 1));
        self.add_daemon(pid, 0, step);
        self.add_task(pid + 1, pid, uid, cpus, environment);
    }

    /// Adds a batch job of Alice's in version 2, without `ConstrainCores`. Its task has the id `10 * job + 1`.
    pub(crate) fn add_job(&self, job: u32, cpus: &str, environment: &str) {
        self.write(&format!("{SCOPE}/job_{job}/cpuset.cpus"), "\n");
        self.add_step(&format!("{SCOPE}/job_{job}"), &format!("{job}.batch"), job * 10, ALICE, cpus, environment);
    }

    /// Lets a second pass, and returns true if the table has changed.
    pub(crate) fn refresh(&mut self) -> bool {
        self.now += Duration::from_secs(1);
        let Some(table) = self.reader.refresh_at(self.now) else { return false };
        self.table = table;
        true
    }

    /// Refreshes until `is_done`, which needs more than one call only if a lookup's thread is slow to start.
    #[track_caller]
    fn refresh_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        self.refresh();
        for _ in 0..1000 {
            if is_done(self) {
                return;
            }
            std::thread::sleep(Duration::from_millis(10));
            self.table = self.reader.refresh_at(self.now).unwrap_or_else(|| self.table.clone());
        }
    }

    /// Returns `ID=JOB` for each key that is `prefix` and an id, sorted.
    pub(crate) fn owners(&self, prefix: &str) -> String {
        let mut owners = Vec::new();
        for (key, row) in &self.table.rows.to_sorted() {
            owners.extend(key.strip_prefix(prefix).map(|id| format!("{id}={}", row[0])));
        }
        owners.sort();
        owners.join(" ")
    }

    /// Lets a second pass, and checks the result of [`Self::owners`].
    #[track_caller]
    pub(crate) fn expect(&mut self, prefix: &str, expected: &str) {
        self.refresh_until(|node| node.owners(prefix) == expected);
        assert_eq!(self.owners(prefix), expected);
    }

    /// Lets a second pass, and checks one row.
    #[track_caller]
    pub(crate) fn expect_row(&mut self, key: &str, expected: [&str; 4]) {
        self.refresh_until(|node| node.table.rows.to_sorted().get(key).is_some_and(|row| *row == expected));
        assert_eq!(self.table.rows.to_sorted()[key], expected);
    }
}
