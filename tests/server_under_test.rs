//! Runs `runtime store` or `runtime server` as a process, with `config.json` in a directory of its own.

use std::path::{Path, PathBuf};

use rustix::process::Pid;
use serde_json::Value;

use crate::http::request;
use crate::servers::process::ChildProcessGuard;
use crate::support::{FinishedRun, RUNTIME_BINARY, TestDirectory, files_below, merged};

/// Runs a Python script that can use pyarrow and jsonschema, and returns the JSON that the script prints.
pub(crate) fn run_python(dir: &TestDirectory, script: &str, arguments: &[&str]) -> Value {
    let python = ccrt_devkit::python_tools(&["pyarrow==21.0.0", "jsonschema==4.25.1"]).unwrap().join("python");
    let mut command = dir.command_of(python.to_str().unwrap(), &["-c", script]);
    serde_json::from_str(&FinishedRun::of(command.args(arguments)).expect(0, &[]).stdout).unwrap()
}

/// A store or a server that a test configures, starts and stops. It dereferences to its client, of the type `C`.
pub(crate) struct ServerUnderTest<C> {
    /// The working directory of the process.
    pub(crate) dir: TestDirectory,
    /// The client through which tests call the server's HTTP API.
    pub(crate) client: C,
    /// The port of the HTTP API.
    pub(crate) port: u16,
    /// The subcommand of the binary that runs the server.
    command: &'static str,
    /// The content of `config.json`.
    config: Value,
    process: ChildProcessGuard,
}

impl<C> std::ops::Deref for ServerUnderTest<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.client
    }
}

impl<C> ServerUnderTest<C> {
    /// Returns a server that doesn't run yet. `command` is the subcommand, `store` or `server`. `config` must make the
    /// server listen on `port`.
    pub(crate) fn of(command: &'static str, port: u16, client: C, config: &Value) -> Self {
        let mut serving = Self {
            dir: TestDirectory::new(),
            client,
            port,
            command,
            config: Value::Null,
            process: ChildProcessGuard::default(),
        };
        serving.configure(config);
        serving
    }

    /// Merges `changes` into `config.json`, for the next start.
    pub(crate) fn configure(&mut self, changes: &Value) -> &mut Self {
        self.config = merged(self.config.take(), changes);
        self.dir.write("config.json", self.config.to_string());
        self
    }

    /// Copies the files below `source` into `folder` of the working directory.
    pub(crate) fn copy_in(&mut self, source: &Path, folder: &str) -> &mut Self {
        self.dir.copy_in(source, folder);
        self
    }

    /// Starts the server, also after a stop or a kill, and waits until it answers.
    pub(crate) fn start(&mut self) {
        self.start_with(RUNTIME_BINARY, &[self.command]);
    }

    /// Starts the server like [`start`](Self::start), but with another program or other arguments.
    pub(crate) fn start_with(&mut self, program: &str, arguments: &[&str]) {
        let mut command = self.dir.command_of(program, arguments);
        self.process.spawn(command.stdout(self.dir.log_file()).stderr(self.dir.log_file()));
        self.process.wait_until("the server to answer", || {
            // A server with TLS doesn't answer a plain request in HTTP, so its log has to tell.
            let is_secure = self.config["main"].get("https-cert-file").is_some();
            let listens = is_secure && self.dir.read("log").contains("listens on");
            listens || request(self.port, "GET /api", &[], "").is_some()
        });
    }

    /// Returns the id of the running process.
    pub(crate) fn pid(&self) -> Pid {
        self.process.pid()
    }

    /// Sends SIGTERM, and asserts that the server ends with success.
    pub(crate) fn stop(&mut self) -> &mut Self {
        assert_eq!(self.process.stop(), Some(0));
        self
    }

    /// Sends SIGKILL if the server runs, and waits for its end.
    pub(crate) fn kill(&mut self) -> &mut Self {
        self.process.kill();
        self
    }

    /// Returns all that the server has printed, in all of its runs.
    pub(crate) fn log(&self) -> String {
        self.dir.read("log")
    }

    /// Waits until the log contains `words`.
    #[track_caller]
    pub(crate) fn wait_for_log(&self, words: &str) {
        self.dir.wait_for_log(words);
    }

    /// Returns the files below the working directory whose paths end with `ending`.
    pub(crate) fn files(&self, ending: &str) -> Vec<PathBuf> {
        files_below(&self.dir.path("")).into_iter().filter(|path| path.to_str().unwrap().ends_with(ending)).collect()
    }
}

impl<C> Drop for ServerUnderTest<C> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("Its log:\n{:.3000}", self.log());
        }
        self.kill();
    }
}
