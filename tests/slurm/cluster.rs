//! Runs a real Slurm cluster, `alex`, on loopback. Its nodes `a1` and `a2` claim 2 sockets of 4 cores with 2 threads.

use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::servers::process::{ExternalServer, wait_until};
use crate::support::{FinishedRun, TestDirectory, repository_path};

/// A real Slurm cluster for a test to submit jobs to, with the MariaDB and the munged that its daemons need. Dropping
/// it kills all of them.
pub(super) struct RealSlurmCluster {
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
}

/// Returns a server for a program in `/usr/sbin`, which doesn't run yet.
fn system_daemon(program: &str) -> ExternalServer {
    ExternalServer::new(&format!("/usr/sbin/{program}"))
}

impl RealSlurmCluster {
    /// Starts the cluster, and waits until both nodes are idle. `hook` is the script for its prolog and its epilog.
    pub(super) fn start(hook: &str) -> Self {
        let controller = system_daemon("slurmctld");
        let accounting = system_daemon("slurmdbd");
        let database = system_daemon("mariadbd");
        let munge = system_daemon("munged");
        let nodes = ["slurmd"; 2].map(system_daemon);
        let mut cluster = Self { controller, accounting, nodes, database, munge, dir: TestDirectory::new() };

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
        database.start().wait_until(|database| database.log().contains("ready for connections"));
        for daemon in [accounting, controller, first, second] {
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

        let node = "NodeHostname=localhost NodeAddr=127.0.0.1 Sockets=2 CoresPerSocket=4 ThreadsPerCore=2";
        let slurm = format!(
            "{common}\nClusterName=alex\nSlurmdUser={user}
            SlurmctldHost=localhost(127.0.0.1)\nSlurmctldPort={controller}
            StateSaveLocation={folder}/state\nSlurmdSpoolDir={folder}/spool-%n
            SlurmctldPidFile={folder}/slurmctld.pid\nSlurmdPidFile={folder}/slurmd-%n.pid
            PrologSlurmctld={folder}/hook.sh\nEpilogSlurmctld={folder}/hook.sh
            ProctrackType=proctrack/pgid\nTaskPlugin=task/none\nMpiDefault=none\nMailProg=/bin/true
            SelectType=select/cons_tres\nSelectTypeParameters=CR_Core\nSlurmdParameters=config_overrides
            SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0\nReturnToService=2
            AccountingStorageType=accounting_storage/slurmdbd\nAccountingStoragePass={folder}/munge.socket
            AccountingStorageHost=127.0.0.1\nAccountingStoragePort={accounting}
            AccountingStorageTRES=gres/gpu\nGresTypes=gpu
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
    pub(super) fn run(&self, words: &[&str]) -> String {
        self.try_run(words).expect(0, &[]).stdout.trim().to_owned()
    }

    /// Submits a job, and returns its id. The job runs until it is [released](Self::release), and then exits with
    /// `code`.
    pub(super) fn submit(&self, options: &[&str], code: u8) -> u64 {
        // A job that is never released ends by itself after five minutes.
        let script = format!("for _ in $(seq 1500); do [ -e $SLURM_JOB_ID.released ] && exit {code}; sleep 0.2; done");
        self.run(&[&["sbatch", "--parsable", "--wrap", &script], options].concat()).parse().unwrap()
    }

    /// Lets a job from [`submit`](Self::submit) end.
    pub(super) fn release(&self, job: u64) {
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
    }
}
