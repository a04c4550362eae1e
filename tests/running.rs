//! Agents that run, with a state folder, an admin socket and an HTTP receiver of their own.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ccrt_api::{AdminClient, ModuleStatus, PartKind};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::http::{Reply, request};
use crate::numbered::numbered;
use crate::servers::process::{Process, free_port, wait_for};
use crate::support::{Run, SCRATCH, Site, merged};

/// An agent on the node `node01`. By default it writes what its receiver `in` gets to its sink `out`.
pub(crate) struct Agent {
    pub(crate) site: Site,
    pub(crate) port: u16,
    config: Value,
    process: Process,
}

impl Agent {
    pub(crate) fn new(more: Value) -> Self {
        let site = crate::node::node();
        let port = free_port();
        // Compiled modules are the only state that tests share.
        let cache = std::path::Path::new(SCRATCH).join("state/cache");
        std::os::unix::fs::DirBuilderExt::mode(std::fs::DirBuilder::new().recursive(true), 0o700)
            .create(&cache)
            .unwrap();
        std::fs::create_dir(site.path("var")).unwrap();
        std::os::unix::fs::symlink(cache, site.path("var/cache")).unwrap();
        let config = json!({
            "main": {"state_directory": "var"},
            "admin": {"socket": "admin.sock"},
            "receivers": {"in": {"type": "http", "address": "127.0.0.1", "port": port}},
            "sinks": {"out": {"type": "stdout", "output_file": "out.lp"}},
        });
        let mut agent = Self { site, port, config, process: Process::default() };
        agent.configure(&more);
        agent
    }

    /// With `sink` as its only one, which sends at once and soon tries again.
    pub(crate) fn with_sink(sink: Value) -> Self {
        Self::new(json!({"sinks": {"out": null, "db": eager(&sink)}}))
    }

    /// Changes its file.
    pub(crate) fn configure(&mut self, more: &Value) -> &mut Self {
        self.config = merged(self.config.take(), more);
        self.site.write("c.json", serde_json::to_string_pretty(&self.config).unwrap());
        self
    }

    pub(crate) fn started(mut self) -> Self {
        self.start();
        self
    }

    pub(crate) fn start(&mut self) {
        self.start_with(&[]);
    }

    pub(crate) fn start_with(&mut self, variables: &[(&str, &str)]) {
        let mut command = self.site.command(&["run", "--config", "c.json", "--root", "."]);
        self.process.spawn(command.envs(variables.iter().copied()).stderr(self.site.log_file()));
        let client = self.client();
        self.process.wait_until("the agent to run", || client.status().is_ok());
    }

    pub(crate) fn pid(&self) -> Pid {
        self.process.pid()
    }

    /// Sends SIGTERM, and returns the exit code.
    pub(crate) fn stop(&mut self) -> i32 {
        self.process.stop().unwrap()
    }

    pub(crate) fn kill(&mut self) {
        self.process.kill();
    }

    /// Sends SIGHUP, and returns whether the file was taken.
    pub(crate) fn reload(&self) -> bool {
        let answers = || ["is reloaded", "keeping the configuration"].map(|words| self.log().matches(words).count());
        let before = answers();
        kill_process(self.pid(), Signal::HUP).unwrap();
        wait_for("an answer to SIGHUP", || Some(answers()).filter(|after| *after != before))[0] > before[0]
    }

    pub(crate) fn log(&self) -> String {
        self.site.read("log")
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, words: &str) {
        self.site.wait_for_log(words);
    }

    /// All of `out.lp`, once it has so many lines.
    #[track_caller]
    pub(crate) fn wait_for_lines(&self, count: usize) -> String {
        let is_complete = |lines: &String| lines.matches('\n').count() >= count && lines.ends_with('\n');
        wait_for(&format!("{count} lines"), || Some(self.site.read("out.lp")).filter(is_complete))
    }

    pub(crate) fn post(&self, path: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Reply {
        request(self.port, &format!("POST {path}"), headers, body).unwrap()
    }

    #[track_caller]
    pub(crate) fn write(&self, lines: impl AsRef<[u8]>) {
        let reply = self.post("/", &[], lines);
        assert_eq!(reply.status, 200, "{reply:?}");
    }

    /// Writes numbered lines without pause while `work` runs. Returns how many.
    pub(crate) fn under_load(port: u16, work: impl FnOnce()) -> u64 {
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let sender = scope.spawn(|| {
                let mut sent = 0;
                for _ in (0..100_000).take_while(|_| !is_done.load(Relaxed)) {
                    // A connection that a listener closes before it has read anything has had no effect.
                    match request(port, "POST /", &[], numbered(sent..sent + 50)).map(|reply| reply.status) {
                        Some(200) => sent += 50,
                        other => assert!(matches!(other, None | Some(503)), "{other:?}"),
                    }
                    std::thread::sleep(std::time::Duration::from_millis(2));
                }
                sent
            });
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            is_done.store(true, Relaxed);
            outcome.map_or_else(|panic| std::panic::resume_unwind(panic), |()| sender.join().unwrap())
        })
    }

    pub(crate) fn client(&self) -> AdminClient {
        AdminClient::new(self.site.path("admin.sock").to_str().unwrap(), None, None).unwrap()
    }

    /// Runs a command that talks to it.
    pub(crate) fn ask(&self, arguments: &[&str]) -> Run {
        Run::of(self.site.command(arguments).env("CCRT_AGENT", "admin.sock"))
    }

    pub(crate) fn module(&self) -> ModuleStatus {
        self.client().modules().unwrap().remove(0)
    }

    /// Counts of one part, all from the same moment.
    #[track_caller]
    pub(crate) fn counts<const N: usize>(&self, kind: PartKind, name: &str, keys: [&str; N]) -> [u64; N] {
        let parts = self.client().status().unwrap().parts;
        let part = parts.iter().find(|part| part.kind == kind && part.name == name).expect("there is no such part");
        keys.map(|key| part.counts[key])
    }

    #[track_caller]
    pub(crate) fn wait_for_count(&self, kind: PartKind, name: &str, key: &str, least: u64) {
        wait_for(&format!("{key} of {name} to reach {least}"), || {
            (self.counts(kind, name, [key])[0] >= least).then_some(())
        });
    }

    /// The size of the files in a sink's spool, apart from its cursor.
    pub(crate) fn spool_bytes(&self, sink: &str) -> u64 {
        let files = self.site.path(&format!("var/spool/{sink}")).read_dir().into_iter().flatten().flatten();
        files.filter(|file| file.file_name() != "cursor").filter_map(|file| Some(file.metadata().ok()?.len())).sum()
    }
}

/// A sink that sends at once, and soon tries again.
pub(crate) fn eager(sink: &Value) -> Value {
    merged(json!({"flush_delay": "0", "retry_interval": "20ms", "max_retry_interval": "100ms"}), sink)
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("The agent's log:\n{:.6000}", self.log());
        }
    }
}
