//! Runs agents as processes, each with a state folder, an admin socket and an HTTP receiver of its own.
//!
//! A part of an agent is one of its collectors, receivers, running modules or sinks, or its router. A spool is a sink's
//! queue on disk.

use std::os::unix::fs::DirBuilderExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ccrt_api::{AdminClient, ModuleStatus, PartKind};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::http::{RawHttpReply, request};
use crate::numbered::numbered;
use crate::servers::process::{ChildProcessGuard, free_port, wait_for_match, wait_until};
use crate::support::{FinishedRun, SCRATCH_DIRECTORY, TestDirectory, merged};

/// An agent process on the made-up node `node01`, which a test configures, starts, feeds and stops. By default the
/// agent writes what its HTTP receiver `in` gets to the file `out.lp`, through its sink `out`.
pub(crate) struct TestAgent {
    /// The agent's working directory, which is also the root of the made-up node.
    pub(crate) dir: TestDirectory,
    /// The port of the receiver `in`.
    pub(crate) port: u16,
    /// The content of the configuration file `c.json`.
    config: Value,
    process: ChildProcessGuard,
}

impl TestAgent {
    /// Returns an agent that doesn't run yet, with `changes` merged into the default configuration.
    pub(crate) fn new(changes: Value) -> Self {
        let dir = crate::node::node_directory();
        let port = free_port();

        // Compiled modules are the only state that tests share.
        let cache = std::path::Path::new(SCRATCH_DIRECTORY).join("state/cache");
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&cache).unwrap();
        std::fs::create_dir(dir.path("var")).unwrap();
        std::os::unix::fs::symlink(cache, dir.path("var/cache")).unwrap();

        let config = json!({
            "main": {"state_directory": "var"},
            "admin": {"socket": "admin.sock"},
            "receivers": {"in": {"type": "http", "address": "127.0.0.1", "port": port}},
            "sinks": {"out": {"type": "stdout", "output_file": "out.lp"}},
        });
        let mut agent = Self { dir, port, config, process: ChildProcessGuard::default() };
        agent.configure(&changes);
        agent
    }

    /// Returns an agent that doesn't run yet, whose only sink `db` is `sink` with the timing of [`eager_sink`].
    pub(crate) fn with_sink(sink: Value) -> Self {
        Self::new(json!({"sinks": {"out": null, "db": eager_sink(&sink)}}))
    }

    /// Merges `changes` into the configuration file. A running agent reads the file at its next reload.
    pub(crate) fn configure(&mut self, changes: &Value) -> &mut Self {
        self.config = merged(self.config.take(), changes);
        self.dir.write("c.json", serde_json::to_string_pretty(&self.config).unwrap());
        self
    }

    /// Starts the agent, and returns it.
    pub(crate) fn started(mut self) -> Self {
        self.start();
        self
    }

    /// Starts the agent, also after a stop or a kill, and waits until its admin API answers.
    pub(crate) fn start(&mut self) {
        self.start_with(&[]);
    }

    /// Starts the agent like [`start`](Self::start), with additional environment variables.
    pub(crate) fn start_with(&mut self, variables: &[(&str, &str)]) {
        self.start_below(".", variables);
    }

    /// Starts the agent like [`start`](Self::start), on this machine in place of the made-up node.
    pub(crate) fn start_on_this_machine(&mut self) {
        self.start_below("/", &[]);
    }

    fn start_below(&mut self, root: &str, variables: &[(&str, &str)]) {
        let mut command = self.dir.command(&["run", "--config", "c.json", "--root", root]);
        self.process.spawn(command.envs(variables.iter().copied()).stderr(self.dir.log_file()));
        let client = self.client();
        self.process.wait_until("the agent to run", || client.status().is_ok());
    }

    /// Returns the id of the running process.
    pub(crate) fn pid(&self) -> Pid {
        self.process.pid()
    }

    /// Sends SIGTERM, and returns the exit code.
    pub(crate) fn stop(&mut self) -> i32 {
        self.process.stop().unwrap()
    }

    /// Sends SIGKILL if the agent runs, and waits for its end.
    pub(crate) fn kill(&mut self) {
        self.process.kill();
    }

    /// Sends SIGHUP, and returns `true` if the agent has accepted its configuration file, or `false` if it keeps the
    /// old one.
    pub(crate) fn reload(&self) -> bool {
        let count_answers = || {
            let accepted = self.log().matches("is reloaded").count();
            let refused = self.log().matches("keeping the configuration").count();
            (accepted, refused)
        };
        let before = count_answers();
        kill_process(self.pid(), Signal::HUP).unwrap();
        let (accepted_after, _) = wait_for_match("an answer to SIGHUP", count_answers, |after| *after != before);
        let (accepted_before, _) = before;
        accepted_after > accepted_before
    }

    /// Returns all that the agent has logged, in all of its runs.
    pub(crate) fn log(&self) -> String {
        self.dir.read("log")
    }

    /// Waits until the log contains `words`.
    #[track_caller]
    pub(crate) fn wait_for_log(&self, words: &str) {
        self.dir.wait_for_log(words);
    }

    /// Waits until `out.lp` has at least `count` lines and ends with a whole one, and returns all of its text.
    #[track_caller]
    pub(crate) fn wait_for_lines(&self, count: usize) -> String {
        let is_complete = |lines: &String| lines.matches('\n').count() >= count && lines.ends_with('\n');
        wait_for_match(&format!("{count} lines"), || self.dir.read("out.lp"), is_complete)
    }

    /// Returns the whole lines of `out.lp` that start with `start`.
    pub(crate) fn lines_starting(&self, start: &str) -> Vec<String> {
        let text = self.dir.read("out.lp");
        let whole_lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        whole_lines.filter(|line| line.starts_with(start)).map(String::from).collect()
    }

    /// Waits until at least `count` lines of `out.lp` start with `start`, and returns those lines.
    #[track_caller]
    pub(crate) fn wait_for_lines_starting(&self, start: &str, count: usize) -> Vec<String> {
        wait_for_match(
            &format!("{count} lines of {start}"),
            || self.lines_starting(start),
            |lines| lines.len() >= count,
        )
    }

    /// Returns why one part of the agent is failing, or `None` if it is healthy.
    #[track_caller]
    pub(crate) fn failure_of(&self, kind: PartKind, name: &str) -> Option<String> {
        let parts = self.client().status().unwrap().parts;
        parts.into_iter().find(|part| part.kind == kind && part.name == name).expect("there is no such part").failure
    }

    /// Sends a POST request to the receiver `in`, and returns the reply.
    pub(crate) fn post(&self, path: &str, headers: &[&str], body: impl AsRef<[u8]>) -> RawHttpReply {
        request(self.port, &format!("POST {path}"), headers, body).unwrap()
    }

    /// Sends line protocol to the receiver `in`, and asserts that the receiver accepts it.
    #[track_caller]
    pub(crate) fn write(&self, lines: impl AsRef<[u8]>) {
        let reply = self.post("/", &[], lines);
        assert_eq!(reply.status, 200, "{reply:?}");
    }

    /// Sends numbered lines to the receiver on `port` for as long as `work` runs, and returns how many were accepted.
    pub(crate) fn under_load(port: u16, work: impl FnOnce()) -> u64 {
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let sender = scope.spawn(|| send_numbered_lines(port, &is_done));
            // The sender must be stopped even if `work` panics, since the scope waits for it.
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            is_done.store(true, Relaxed);
            if let Err(panic) = outcome {
                std::panic::resume_unwind(panic);
            }
            sender.join().unwrap()
        })
    }

    /// Returns a client for the agent's admin socket.
    pub(crate) fn client(&self) -> AdminClient {
        // A Unix socket needs neither a token nor a certificate.
        AdminClient::new(self.dir.path("admin.sock").to_str().unwrap(), None, None).unwrap()
    }

    /// Runs a subcommand of the binary, such as `module list`, that talks to this agent's admin socket.
    pub(crate) fn run_admin_command(&self, arguments: &[&str]) -> FinishedRun {
        FinishedRun::of(self.dir.command(arguments).env("CCRT_AGENT", "admin.sock"))
    }

    /// Returns the status of the agent's first module.
    pub(crate) fn module(&self) -> ModuleStatus {
        self.client().modules().unwrap().remove(0)
    }

    /// Returns the counters `keys` of one part of the agent, all from the same moment.
    #[track_caller]
    pub(crate) fn counts<const N: usize>(&self, kind: PartKind, name: &str, keys: [&str; N]) -> [u64; N] {
        let parts = self.client().status().unwrap().parts;
        let part = parts.iter().find(|part| part.kind == kind && part.name == name).expect("there is no such part");
        keys.map(|key| part.counts[key])
    }

    /// Waits until the counter `key` of one part of the agent is `least` or more.
    #[track_caller]
    pub(crate) fn wait_for_count(&self, kind: PartKind, name: &str, key: &str, least: u64) {
        wait_until(&format!("{key} of {name} to reach {least}"), || {
            let parts = self.client().status().unwrap().parts;
            parts.iter().any(|part| part.kind == kind && part.name == name && part.count(key) >= least)
        });
    }

    /// Returns the bytes in a sink's spool, apart from the file `cursor`, which holds the read position. A missing
    /// spool has the size 0.
    pub(crate) fn spool_bytes(&self, sink: &str) -> u64 {
        let Ok(files) = self.dir.path(&format!("var/spool/{sink}")).read_dir() else { return 0 };
        let mut bytes = 0;
        for file in files.flatten() {
            // The agent may have deleted the file since it was listed.
            if file.file_name() != "cursor"
                && let Ok(metadata) = file.metadata()
            {
                bytes += metadata.len();
            }
        }
        bytes
    }
}

/// Sends numbered lines to `port`, 50 in each request, until `is_done` is set or 100,000 requests were made. Returns
/// the number of accepted lines.
fn send_numbered_lines(port: u16, is_done: &AtomicBool) -> u64 {
    let mut sent = 0;
    for _ in 0..100_000 {
        if is_done.load(Relaxed) {
            break;
        }
        // A connection that a listener closes before it has read anything has had no effect.
        match request(port, "POST /", &[], numbered(sent..sent + 50)).map(|reply| reply.status) {
            Some(200) => sent += 50,
            other => assert!(matches!(other, None | Some(503)), "{other:?}"),
        }
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    sent
}

/// Returns the configuration `sink` with defaults that make the sink send at once and retry soon.
pub(crate) fn eager_sink(sink: &Value) -> Value {
    merged(json!({"flush_delay": "0", "retry_interval": "20ms", "max_retry_interval": "100ms"}), sink)
}

impl Drop for TestAgent {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("The agent's log:\n{:.6000}", self.log());
        }
    }
}
