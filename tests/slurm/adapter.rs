//! Runs the adapter, by default with stand-ins for Slurm's commands.
//!
//! The adapter is `runtime slurm`, which reports Slurm's jobs to the job service in `runtime server`. A stand-in is a
//! shell script that takes the place of `squeue` or another command. The time of the last-run file says up to when the
//! adapter has read Slurm's accounting.

use std::ffi::OsString;
use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::records::{FakeSlurmJob, SlurmJsonDialect, job_list_output, sinfo_output};
use crate::servers::process::{ChildProcessGuard, wait_until};
use crate::support::{FinishedRun, TestDirectory, merged, repository_path};

/// The arguments that run the adapter as a daemon, with its most detailed log.
pub(super) const DAEMON_ARGUMENTS: &[&str] = &["slurm", "-daemon", "-config", "config.json", "-debug", "4"];

/// A `runtime slurm` that a test configures, starts and stops. The stand-ins for Slurm's commands answer from the files
/// in the folder `slurm`.
pub(super) struct AdapterUnderTest {
    pub(super) dir: TestDirectory,
    /// The environment variables of the adapter's processes, which decide the Slurm commands that it finds.
    pub(super) environment: Vec<(&'static str, OsString)>,
    /// The content of `config.json`.
    config: Value,
    process: ChildProcessGuard,
}

impl AdapterUnderTest {
    /// Returns an adapter that doesn't run yet. Its Slurm has the cluster `alex`, without jobs.
    pub(super) fn new(changes: &Value) -> Self {
        let dir = TestDirectory::new();
        dir.write("slurm/clusters", "alex\n").write("slurm/alex.sinfo", sinfo_output(SlurmJsonDialect::V25));

        fs::create_dir(dir.path("bin")).unwrap();
        for program in ["sacct", "sacctmgr", "scontrol", "sdiag", "sinfo", "squeue"] {
            let script = repository_path("tests/data/slurm/commands.sh");
            std::os::unix::fs::symlink(script, dir.path("bin").join(program)).unwrap();
        }
        let path = format!("{}:/usr/bin:/bin", dir.path("bin").display());
        let environment = vec![("PATH", path.into()), ("SLURM_ANSWERS", dir.path("slurm").into())];

        let config = json!({
            "pidFilePath": "run/daemon.pid",
            "lastRunPath": "state/lastrun",
            "prepSockListenPath": dir.path("run/daemon.sock"),
            "prepSockConnectPath": dir.path("run/daemon.sock"),
            "slurmPollInterval": 1,
            "slurmQueryMaxSpan": 6 * 3600,
            "gpuPciAddrs": {"^a": ["0:0A:0.0", "0:0B:0.0", "0:0C:0.0", "0:0D:0.0"]},
        });
        let mut adapter = Self { dir, environment, config, process: ChildProcessGuard::default() };
        adapter.configure(changes);
        adapter
    }

    /// Merges `changes` into `config.json`, for the next start.
    pub(super) fn configure(&mut self, changes: &Value) -> &mut Self {
        self.config = merged(self.config.take(), changes);
        self.dir.write("config.json", self.config.to_string());
        self
    }

    /// Returns a command that runs `runtime` in the adapter's folder and environment.
    pub(super) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.dir.command(arguments);
        command.envs(self.environment.clone());
        command
    }

    /// Starts the daemon, and waits until it follows its clusters.
    pub(super) fn start(&mut self) -> &mut Self {
        let before = self.log().matches("following the cluster").count();
        self.spawn();
        let has_started = || self.dir.read("log").matches("following the cluster").count() > before;
        self.process.wait_until("the adapter to start", has_started);
        self
    }

    /// Starts the daemon without waiting for it.
    pub(super) fn spawn(&mut self) {
        let mut command = self.command(DAEMON_ARGUMENTS);
        self.process.spawn(command.stderr(self.dir.log_file()));
    }

    /// Returns the daemon's process id as a number.
    pub(super) fn id(&self) -> u32 {
        self.process.id()
    }

    /// Returns the daemon's process id.
    pub(super) fn pid(&self) -> rustix::process::Pid {
        self.process.pid()
    }

    /// Sends SIGTERM, and asserts that the daemon ends with success.
    pub(super) fn stop(&mut self) {
        assert_eq!(self.process.stop(), Some(0));
    }

    /// Sends SIGKILL if the daemon runs, and waits for its end.
    pub(super) fn kill(&mut self) {
        self.process.kill();
    }

    /// Returns all that the daemon has logged, in all of its runs.
    pub(super) fn log(&self) -> String {
        self.dir.read("log")
    }

    /// Waits until the log contains `words`.
    #[track_caller]
    pub(super) fn wait_for_log(&self, words: &str) {
        self.dir.wait_for_log(words);
    }

    /// Returns the log's warnings and errors so far.
    pub(super) fn logged_problems(&self) -> Vec<String> {
        let is_complaint = |line: &&str| line.starts_with("warning") || line.starts_with("error");
        self.log().lines().filter(is_complaint).map(Into::into).collect()
    }

    /// Returns the Slurm command lines that the adapter has run so far and that begin with `start`.
    pub(super) fn calls(&self, start: &str) -> Vec<String> {
        self.dir.read("slurm/calls").lines().filter(|line| line.starts_with(start)).map(Into::into).collect()
    }

    /// Waits until a whole poll of `alex` has begun and ended. The start of a second poll shows the end of the first.
    pub(super) fn wait_for_poll(&self) {
        let polls = || self.calls("squeue --local --noheader --all --states=all --json").len();
        let before = polls();
        wait_until("a poll", || polls() >= before + 2);
    }

    /// Sets the jobs that `squeue` and `sacct` list for `alex` from now on.
    pub(super) fn set_jobs(&self, queued: &[FakeSlurmJob], accounted: &[FakeSlurmJob]) -> &Self {
        self.set_jobs_of("alex", SlurmJsonDialect::V25, queued, accounted)
    }

    /// Sets the jobs that `squeue` and `sacct` list for any cluster, and the form of their JSON.
    pub(super) fn set_jobs_of(
        &self,
        cluster: &str,
        dialect: SlurmJsonDialect,
        queued: &[FakeSlurmJob],
        accounted: &[FakeSlurmJob],
    ) -> &Self {
        self.dir.write(&format!("slurm/{cluster}.sinfo"), sinfo_output(dialect));
        self.dir
            .write(&format!("slurm/{cluster}.squeue"), job_list_output(queued.iter().map(|job| job.queued(dialect))));
        self.dir.write(
            &format!("slurm/{cluster}.sacct"),
            job_list_output(accounted.iter().map(|job| job.accounted(dialect))),
        );
        self
    }

    /// Creates the file `switch` if `is_on` is true, and otherwise removes it. Such a file, for example `sacct.fails`,
    /// changes how the stand-ins behave.
    pub(super) fn set_switch(&self, switch: &str, is_on: bool) -> &Self {
        let path = self.dir.path("slurm").join(switch);
        if is_on {
            fs::write(path, "").unwrap();
        } else {
            fs::remove_file(path).unwrap();
        }
        self
    }

    /// Returns the time of the last-run file, in Unix seconds.
    pub(super) fn last_run(&self) -> i64 {
        let time = fs::metadata(self.dir.path("state/lastrun")).unwrap().modified().unwrap();
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs().cast_signed()
    }

    /// Creates the last-run file with this time, in Unix seconds.
    pub(super) fn set_last_run(&self, time: i64) {
        self.dir.write("state/lastrun", "");
        let file = File::open(self.dir.path("state/lastrun")).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(time.cast_unsigned())).unwrap();
    }

    /// Runs the adapter as the hook that slurmctld calls when a job of `alex` starts or ends. `context` is
    /// `prolog_slurmctld` or `epilog_slurmctld`, and `job` is the job's id.
    pub(super) fn hook(&self, context: &str, job: &str) -> FinishedRun {
        let variables = [("SLURM_SCRIPT_CONTEXT", context), ("SLURM_JOB_ID", job), ("SLURM_CLUSTER_NAME", "alex")];
        FinishedRun::of(self.command(&["slurm", "-config", "config.json"]).envs(variables))
    }
}

impl Drop for AdapterUnderTest {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().filter(|line| !line.starts_with("debug: running")).collect();
            eprintln!("The adapter's log:\n{}", lines[lines.len().saturating_sub(100)..].join("\n"));
        }
    }
}
