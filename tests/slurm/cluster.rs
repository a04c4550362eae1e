//! Runs a real Slurm cluster, `alex`, on loopback. Its nodes `a1` and `a2` claim 2 sockets of 4 cores with 2 threads.
//!
//! For tests of where jobs run, the nodes can have this machine's hardware threads instead, and bind jobs to them.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::servers::process::{ExternalServer, wait_for, wait_until};
use crate::support::{FinishedRun, TestDirectory, repository_path};

/// The hierarchies in which [`SlurmJobBinding::CgroupsV1`] makes groups.
const CGROUP_HIERARCHIES: [&str; 2] = ["/sys/fs/cgroup/cpuset", "/sys/fs/cgroup/freezer"];

/// The way in which a cluster tracks its jobs' processes, and binds them to hardware threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlurmJobBinding {
    /// The nodes' threads are made up, and jobs aren't bound.
    Unbound,
    /// `proctrack/linuxproc` and `task/affinity`, which work for any user.
    Affinity,
    /// `proctrack/cgroup` and `task/affinity`, and `task/cgroup` if it `constrains_cores`.
    CgroupsV1 { constrains_cores: bool },
}

impl SlurmJobBinding {
    /// Returns true if this user can make control groups of version 1, which [`Self::CgroupsV1`] needs.
    pub(crate) fn has_cgroups_v1() -> bool {
        let is_writable = |folder| rustix::fs::access(format!("{folder}/tasks"), rustix::fs::Access::WRITE_OK).is_ok();
        CGROUP_HIERARCHIES.into_iter().all(is_writable)
    }

    fn plugins(self) -> &'static str {
        match self {
            Self::Unbound => "ProctrackType=proctrack/pgid\nTaskPlugin=task/none",
            Self::Affinity => "ProctrackType=proctrack/linuxproc\nTaskPlugin=task/affinity",
            Self::CgroupsV1 { constrains_cores: false } => {
                "ProctrackType=proctrack/cgroup\nTaskPlugin=task/affinity\nPrologFlags=Contain"
            }
            Self::CgroupsV1 { constrains_cores: true } => {
                "ProctrackType=proctrack/cgroup\nTaskPlugin=task/cgroup,task/affinity\nPrologFlags=Contain"
            }
        }
    }

    fn node_hardware(self) -> String {
        match self {
            Self::Unbound => "Sockets=2 CoresPerSocket=4 ThreadsPerCore=2".to_owned(),
            // Each thread counts as a core, so that two jobs fit even on one real core.
            _ => {
                format!("Sockets=1 CoresPerSocket={} ThreadsPerCore=1", ccrt_system::Host::default().hwthreads().len())
            }
        }
    }
}

/// A job from [`RealSlurmCluster::start_bound_job`].
pub(crate) struct BoundSlurmJob {
    pub(crate) id: u64,
    /// The hardware thread to which Slurm has bound the job, as the job itself sees it.
    pub(crate) hwthread: u32,
}

/// A real Slurm cluster for a test to submit jobs to, with the MariaDB and the munged that its daemons need. Dropping
/// it kills all of them.
pub(crate) struct RealSlurmCluster {
    /// The slurmctld, which schedules the jobs.
    pub(super) controller: ExternalServer,
    /// The slurmdbd, which keeps the accounting that `sacct` reads.
    pub(super) accounting: ExternalServer,
    /// The slurmd daemons, which run the jobs on `a1` and `a2`.
    nodes: [ExternalServer; 2],
    /// The MariaDB server in which slurmdbd stores the accounting.
    database: ExternalServer,
    /// The munged, which authenticates Slurm's programs to each other.
    munge: ExternalServer,
    /// The directory with the daemons' configuration and state, in which Slurm's commands run.
    dir: TestDirectory,
    binding: SlurmJobBinding,
    /// A lock among all test processes. Whoever looks for jobs on this machine would see another cluster's too.
    _only_cluster: File,
}

/// Returns a server for a program in `/usr/sbin`, which doesn't run yet.
fn system_daemon(program: &str) -> ExternalServer {
    ExternalServer::new(&format!("/usr/sbin/{program}"))
}

/// Returns a job's script. A job that is never released ends by itself after five minutes.
fn script_until_release(code: u8) -> String {
    format!("for _ in $(seq 1500); do [ -e $SLURM_JOB_ID.released ] && exit {code}; sleep 0.2; done")
}

/// Removes a control group and those below it. The kernel refuses to remove any that has a process.
fn remove_empty_cgroups(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        remove_empty_cgroups(&entry.path());
    }
    let _ = fs::remove_dir(folder);
}

impl RealSlurmCluster {
    /// Starts the cluster, and waits until both nodes are idle. `hook` is the script for its prolog and its epilog.
    pub(super) fn start(hook: &str) -> Self {
        Self::start_with(hook, SlurmJobBinding::Unbound)
    }

    /// Starts a cluster whose jobs are bound to this machine's hardware threads, and waits until it is idle.
    ///
    /// It runs no accounting, so a job may name any account.
    pub(crate) fn start_binding(binding: SlurmJobBinding) -> Self {
        Self::start_with("#!/bin/sh\n", binding)
    }

    fn start_with(hook: &str, binding: SlurmJobBinding) -> Self {
        // A program's file serves as the lock, because every user and every checkout can open it.
        let _only_cluster = File::open("/usr/sbin/slurmd").unwrap();
        _only_cluster.lock().unwrap();

        let controller = system_daemon("slurmctld");
        let accounting = system_daemon("slurmdbd");
        let database = system_daemon("mariadbd");
        let munge = system_daemon("munged");
        let nodes = ["slurmd"; 2].map(system_daemon);
        let dir = TestDirectory::new();
        let mut cluster = Self { controller, accounting, nodes, database, munge, dir, binding, _only_cluster };

        let user = ccrt_system::user_name(rustix::process::geteuid().as_raw());
        let source = "tests/data/slurm/hostname.c";
        cluster.write_files(&user, hook);
        FinishedRun::of(
            cluster.dir.command_of("cc", &["-shared", "-fPIC", "-o", "hostname.so"]).arg(repository_path(source)),
        )
        .expect_clean();

        let environment = cluster.environment();
        let folder = cluster.folder();
        let Self { controller, accounting, nodes: [first, second], database, munge, .. } = &mut cluster;
        let data = database.path("");
        let port = database.port;

        munge.command().args(["--foreground", "--force", "--origin=127.0.0.1"]);
        munge.command().args(
            ["key-file", "socket", "pid-file", "seed-file"].map(|file| format!("--{file}={folder}/munge.{file}")),
        );

        database.command().args([
            "--no-defaults",
            "--skip-grant-tables",
            "--skip-name-resolve",
            "--bind-address=127.0.0.1",
        ]);
        database.command().args(["--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0", "--debug-no-sync"]);
        database.command().args([format!("--user={user}"), format!("--port={port}"), format!("--socket={folder}/db")]);
        database.command().arg(format!("--datadir={}", data.display()));

        first.command().args(["-N", "a1"]);
        second.command().args(["-N", "a2"]);

        munge.start().wait_until(|munge| munge.log().contains("work threads"));
        let mut daemons = vec![controller, first, second];
        if binding == SlurmJobBinding::Unbound {
            database.start().wait_until(|database| database.log().contains("ready for connections"));
            daemons.insert(0, accounting);
        }
        for daemon in daemons {
            daemon.command().arg("-D").envs(environment.clone());
            daemon.start().wait_for_tcp();
        }

        let are_idle = || cluster.try_run(&["sinfo", "-hN", "-o%T"]).stdout == "idle\nidle\n";
        wait_until("the nodes", are_idle);
        cluster
    }

    /// Returns the path of the cluster's folder, without a slash at its end.
    fn folder(&self) -> String {
        self.dir.path("").to_str().unwrap().trim_end_matches('/').to_owned()
    }

    /// Writes the daemons' configuration, a new munge key and the hook. The daemons run as `user`.
    fn write_files(&self, user: &str, hook: &str) {
        let folder = self.folder();
        let [first, second] = self.nodes.each_ref().map(|node| node.port);
        let controller = self.controller.port;
        let accounting = self.accounting.port;
        let database = self.database.port;

        let common = format!(
            "AuthType=auth/munge\nAuthInfo=socket={folder}/munge.socket\nSlurmUser={user}
            CommunicationParameters=NoCtldInAddrAny,NoInAddrAny"
        );
        let slurmdbd = format!(
            "{common}\nDbdHost=localhost\nDbdAddr=127.0.0.1\nDbdPort={accounting}\nPidFile={folder}/slurmdbd.pid
            StorageType=accounting_storage/mysql\nStorageHost=127.0.0.1\nStoragePort={database}\nStorageUser=root\n"
        );

        let node = format!("NodeHostname=localhost NodeAddr=127.0.0.1 {}", self.binding.node_hardware());
        let plugins = self.binding.plugins();
        let storage = match self.binding {
            SlurmJobBinding::Unbound => format!(
                "AccountingStorageType=accounting_storage/slurmdbd\nAccountingStoragePass={folder}/munge.socket
                AccountingStorageHost=127.0.0.1\nAccountingStoragePort={accounting}\nAccountingStorageTRES=gres/gpu"
            ),
            _ => String::new(),
        };
        let slurm = format!(
            "{common}\nClusterName=alex\nSlurmdUser={user}
            SlurmctldHost=localhost(127.0.0.1)\nSlurmctldPort={controller}
            StateSaveLocation={folder}/state\nSlurmdSpoolDir={folder}/spool-%n
            SlurmctldPidFile={folder}/slurmctld.pid\nSlurmdPidFile={folder}/slurmd-%n.pid
            PrologSlurmctld={folder}/hook.sh\nEpilogSlurmctld={folder}/hook.sh
            {plugins}\nMpiDefault=none\nMailProg=/bin/true
            SelectType=select/cons_tres\nSelectTypeParameters=CR_Core\nSlurmdParameters=config_overrides
            SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0\nReturnToService=2
            {storage}\nGresTypes=gpu
            NodeName=a1 {node} Port={first} Gres=gpu:a100:2,gpu:v100:1
            NodeName=a2 {node} Port={second} Gres=gpu:2
            PartitionName=work Nodes=ALL Default=YES\n"
        );

        let gres = "NodeName=a1 Name=gpu Type=a100 File=/dev/null,/dev/zero
            NodeName=a1 Name=gpu Type=v100 File=/dev/full
            NodeName=a2 Name=gpu File=/dev/null,/dev/zero\n";
        let key: String = std::iter::repeat_with(fastrand::alphanumeric).take(64).collect();

        for (name, text, mode) in [
            ("slurmdbd.conf", &*slurmdbd, 0o600),
            ("slurm.conf", &slurm, 0o600),
            ("gres.conf", gres, 0o600),
            ("cgroup.conf", "ConstrainCores=yes\n", 0o600),
            ("munge.key-file", &key, 0o600),
            ("hook.sh", hook, 0o700),
        ] {
            fs::set_permissions(self.dir.write(name, text).path(name), Permissions::from_mode(mode)).unwrap();
        }
    }

    /// Returns the environment variables that Slurm's programs need to use this cluster.
    pub(super) fn environment(&self) -> Vec<(&'static str, OsString)> {
        vec![("SLURM_CONF", self.dir.path("slurm.conf").into()), ("LD_PRELOAD", self.dir.path("hostname.so").into())]
    }

    /// Runs one of Slurm's commands, which may fail.
    fn try_run(&self, words: &[&str]) -> FinishedRun {
        FinishedRun::of(
            Command::new(words[0]).args(&words[1..]).current_dir(self.dir.path("")).envs(self.environment()),
        )
    }

    /// Runs one of Slurm's commands, asserts that it succeeds, and returns its trimmed output.
    #[track_caller]
    pub(crate) fn run(&self, words: &[&str]) -> String {
        self.try_run(words).expect(0, &[]).stdout.trim().to_owned()
    }

    /// Submits a job, and returns its id. The job runs until it is [released](Self::release), and then exits with
    /// `code`.
    pub(super) fn submit(&self, options: &[&str], code: u8) -> u64 {
        let script = script_until_release(code);
        self.run(&[&["sbatch", "--parsable", "--wrap", &script], options].concat()).parse().unwrap()
    }

    /// Submits a job for one hardware thread of the node `a1`, and waits until it runs. It runs until it is released.
    ///
    /// `options` are those of `sbatch`, such as `--account=physics` or `--gres=gpu:a100:1`.
    pub(crate) fn start_bound_job(&self, options: &[&str]) -> BoundSlurmJob {
        let report = "grep Cpus_allowed_list /proc/self/status > $SLURM_JOB_ID.cpus";
        let script = format!("{report}; {}", script_until_release(0));
        let words = [&["sbatch", "--parsable", "-w", "a1", "-c1", "--wrap", &script], options].concat();
        let id = self.run(&words).parse().unwrap();
        let hwthread = wait_for("the job's start", || {
            let line = fs::read_to_string(self.dir.path(&format!("{id}.cpus"))).ok()?;
            Some(line.strip_suffix('\n')?.rsplit('\t').next()?.parse().expect("the job has several threads"))
        });
        BoundSlurmJob { id, hwthread }
    }

    /// Lets a job from [`submit`](Self::submit) end.
    pub(crate) fn release(&self, job: u64) {
        self.dir.write(&format!("{job}.released"), "");
    }

    /// Returns the ids of the cluster's daemons and of whatever they have started. All of them have loaded this
    /// cluster's own copy of `hostname.so`.
    fn processes(&self) -> Vec<i32> {
        let library = format!("{}/hostname.so", self.folder());
        let mut ids = Vec::new();
        for entry in fs::read_dir("/proc").unwrap().flatten() {
            if let Ok(id) = entry.file_name().to_string_lossy().parse::<i32>()
                && let Ok(maps) = fs::read_to_string(format!("/proc/{id}/maps"))
                && maps.contains(&library)
            {
                ids.push(id);
            }
        }
        ids
    }

    /// Returns the addresses that the cluster's servers listen on, in the notation of `/proc/net/tcp`.
    pub(super) fn listening_addresses(&self) -> Vec<String> {
        let servers = [&self.controller, &self.accounting, &self.database, &self.nodes[0], &self.nodes[1]];
        let tables = ["tcp", "tcp6"].map(|table| fs::read_to_string(format!("/proc/net/{table}")).unwrap_or_default());

        let mut addresses = Vec::new();
        for line in tables.concat().lines() {
            let fields: Vec<_> = line.split_whitespace().collect();
            let is_listening = fields[3] == "0A";
            if is_listening
                && let Some((address, port)) = fields[1].split_once(':')
                && servers.iter().any(|server| format!("{:04X}", server.port) == port)
            {
                addresses.push(address.to_owned());
            }
        }
        addresses
    }
}

impl Drop for RealSlurmCluster {
    /// Kills the daemons and their jobs. A job's slurmstepd leaves its parent, and would wait for the controller for
    /// ever.
    fn drop(&mut self) {
        for node in &mut self.nodes {
            node.kill();
        }
        self.controller.kill();

        // Try for about five seconds.
        for _ in 0..100 {
            let left = self.processes();
            if left.is_empty() {
                break;
            }
            for id in left.into_iter().filter_map(Pid::from_raw) {
                // The process may have ended by itself.
                let _ = kill_process(id, Signal::KILL);
            }
            std::thread::sleep(std::time::Duration::from_millis(50));
        }

        if matches!(self.binding, SlurmJobBinding::CgroupsV1 { .. }) {
            for hierarchy in CGROUP_HIERARCHIES {
                for name in ["slurm", "slurm_a1", "slurm_a2"] {
                    remove_empty_cgroups(&Path::new(hierarchy).join(name));
                }
            }
        }
    }
}
