//! Runs the adapter, by default with stand-ins for Slurm's commands.

use std::ffi::OsString;
use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::records::{Dialect, Job, answer, nodes};
use crate::servers::process::{Process, wait_for};
use crate::support::{Run, Site, merged, repository};

pub(super) const DAEMON: &[&str] = &["slurm", "-daemon", "-config", "config.json", "-debug", "4"];

pub(super) struct Adapter {
    pub(super) site: Site,
    pub(super) environment: Vec<(&'static str, OsString)>,
    config: Value,
    process: Process,
}

impl Adapter {
    /// It doesn't run yet. Its Slurm has the cluster `alex`, without jobs.
    pub(super) fn new(more: &Value) -> Self {
        let site = Site::new();
        site.write("slurm/clusters", "alex\n").write("slurm/alex.sinfo", nodes(Dialect::V25));
        fs::create_dir(site.path("bin")).unwrap();
        for program in ["sacct", "sacctmgr", "scontrol", "sdiag", "sinfo", "squeue"] {
            let script = repository("tests/data/slurm/commands.sh");
            std::os::unix::fs::symlink(script, site.path("bin").join(program)).unwrap();
        }
        let path = format!("{}:/usr/bin:/bin", site.path("bin").display());
        let environment = vec![("PATH", path.into()), ("SLURM_ANSWERS", site.path("slurm").into())];
        let config = json!({
            "pidFilePath": "run/daemon.pid",
            "lastRunPath": "state/lastrun",
            "prepSockListenPath": site.path("run/daemon.sock"),
            "prepSockConnectPath": site.path("run/daemon.sock"),
            "slurmPollInterval": 1,
            "slurmQueryMaxSpan": 6 * 3600,
            "gpuPciAddrs": {"^a": ["0:0A:0.0", "0:0B:0.0", "0:0C:0.0", "0:0D:0.0"]},
        });
        let mut adapter = Self { site, environment, config, process: Process::default() };
        adapter.configure(more);
        adapter
    }

    pub(super) fn configure(&mut self, more: &Value) -> &mut Self {
        self.config = merged(self.config.take(), more);
        self.site.write("config.json", self.config.to_string());
        self
    }

    pub(super) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.site.command(arguments);
        command.envs(self.environment.clone());
        command
    }

    /// Waits until it follows its clusters.
    pub(super) fn start(&mut self) -> &mut Self {
        let before = self.log().matches("following the cluster").count();
        self.spawn();
        let has_started = || self.site.read("log").matches("following the cluster").count() > before;
        self.process.wait_until("the adapter to start", has_started);
        self
    }

    pub(super) fn spawn(&mut self) {
        let mut command = self.command(DAEMON);
        self.process.spawn(command.stderr(self.site.log_file()));
    }

    pub(super) fn id(&self) -> u32 {
        self.process.id()
    }

    pub(super) fn pid(&self) -> rustix::process::Pid {
        self.process.pid()
    }

    pub(super) fn stop(&mut self) {
        assert_eq!(self.process.stop(), Some(0));
    }

    pub(super) fn kill(&mut self) {
        self.process.kill();
    }

    pub(super) fn log(&self) -> String {
        self.site.read("log")
    }

    #[track_caller]
    pub(super) fn wait_for_log(&self, words: &str) {
        self.site.wait_for_log(words);
    }

    /// The warnings and errors so far.
    pub(super) fn complaints(&self) -> Vec<String> {
        let is_complaint = |line: &&str| line.starts_with("warning") || line.starts_with("error");
        self.log().lines().filter(is_complaint).map(Into::into).collect()
    }

    /// The command lines so far that start with `start`.
    pub(super) fn calls(&self, start: &str) -> Vec<String> {
        self.site.read("slurm/calls").lines().filter(|line| line.starts_with(start)).map(Into::into).collect()
    }

    /// Waits until a poll of `alex` has begun and ended.
    pub(super) fn wait_for_poll(&self) {
        let polls = || self.calls("squeue --local --noheader --all --states=all --json").len();
        let before = polls();
        wait_for("a poll", || (polls() >= before + 2).then_some(()));
    }

    /// What the controller and the accounting of `alex` know from now on.
    pub(super) fn tell(&self, queued: &[Job], accounted: &[Job]) -> &Self {
        self.tell_in("alex", Dialect::V25, queued, accounted)
    }

    pub(super) fn tell_in(&self, cluster: &str, dialect: Dialect, queued: &[Job], accounted: &[Job]) -> &Self {
        self.site.write(&format!("slurm/{cluster}.sinfo"), nodes(dialect));
        self.site.write(&format!("slurm/{cluster}.squeue"), answer(queued.iter().map(|job| job.queued(dialect))));
        self.site.write(&format!("slurm/{cluster}.sacct"), answer(accounted.iter().map(|job| job.accounted(dialect))));
        self
    }

    /// Makes or removes a file that the stand-ins look for.
    pub(super) fn set(&self, switch: &str, is_on: bool) -> &Self {
        let path = self.site.path("slurm").join(switch);
        if is_on { fs::write(path, "") } else { fs::remove_file(path) }.unwrap();
        self
    }

    pub(super) fn last_run(&self) -> i64 {
        let time = fs::metadata(self.site.path("state/lastrun")).unwrap().modified().unwrap();
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs().cast_signed()
    }

    pub(super) fn set_last_run(&self, time: i64) {
        let file = File::open(self.site.write("state/lastrun", "").path("state/lastrun")).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(time.cast_unsigned())).unwrap();
    }

    pub(super) fn hook(&self, context: &str, job: &str) -> Run {
        let variables = [("SLURM_SCRIPT_CONTEXT", context), ("SLURM_JOB_ID", job), ("SLURM_CLUSTER_NAME", "alex")];
        Run::of(self.command(&["slurm", "-config", "config.json"]).envs(variables))
    }
}

impl Drop for Adapter {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().filter(|line| !line.starts_with("debug: running")).collect();
            eprintln!("The adapter's log:\n{}", lines[lines.len().saturating_sub(100)..].join("\n"));
        }
    }
}
