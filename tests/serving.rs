//! A store or a server that runs as a process, with `config.json` in a folder of its own.

use std::path::{Path, PathBuf};

use rustix::process::Pid;
use serde_json::Value;

use crate::http::request;
use crate::servers::process::Process;
use crate::support::{RUNTIME, Run, Site, files_below, merged};

/// Runs a script that can use pyarrow and jsonschema, and returns the JSON that it prints.
pub(crate) fn python(site: &Site, script: &str, arguments: &[&str]) -> Value {
    let python = ccrt_devkit::python_tools(&["pyarrow==21.0.0", "jsonschema==4.25.1"]).unwrap().join("python");
    let mut command = site.command_of(python.to_str().unwrap(), &["-c", script]);
    serde_json::from_str(&Run::of(command.args(arguments)).expect(0, &[]).stdout).unwrap()
}

/// It stands for its client, too.
pub(crate) struct Serving<C> {
    pub(crate) site: Site,
    pub(crate) client: C,
    pub(crate) port: u16,
    command: &'static str,
    config: Value,
    process: Process,
}

impl<C> std::ops::Deref for Serving<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.client
    }
}

impl<C> Serving<C> {
    /// One that doesn't run yet.
    pub(crate) fn of(command: &'static str, port: u16, client: C, config: &Value) -> Self {
        let mut serving =
            Self { site: Site::new(), client, port, command, config: Value::Null, process: Process::default() };
        serving.configure(config);
        serving
    }

    pub(crate) fn configure(&mut self, more: &Value) -> &mut Self {
        self.config = merged(self.config.take(), more);
        self.site.write("config.json", self.config.to_string());
        self
    }

    /// Copies the files below `source` into a folder of its own.
    pub(crate) fn copy_in(&mut self, source: &Path, folder: &str) -> &mut Self {
        self.site.copy_in(source, folder);
        self
    }

    pub(crate) fn start(&mut self) {
        self.start_with(RUNTIME, &[self.command]);
    }

    pub(crate) fn start_with(&mut self, program: &str, arguments: &[&str]) {
        let mut command = self.site.command_of(program, arguments);
        self.process.spawn(command.stdout(self.site.log_file()).stderr(self.site.log_file()));
        self.process.wait_until("the server to answer", || {
            // With TLS, any reply to this is no HTTP.
            let is_secure = self.config["main"].get("https-cert-file").is_some();
            let listens = is_secure && self.site.read("log").contains("listens on");
            listens || request(self.port, "GET /api", &[], "").is_some()
        });
    }

    pub(crate) fn pid(&self) -> Pid {
        self.process.pid()
    }

    pub(crate) fn stop(&mut self) -> &mut Self {
        assert_eq!(self.process.stop(), Some(0));
        self
    }

    pub(crate) fn kill(&mut self) -> &mut Self {
        self.process.kill();
        self
    }

    pub(crate) fn log(&self) -> String {
        self.site.read("log")
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, words: &str) {
        self.site.wait_for_log(words);
    }

    /// Those of its files whose names end so.
    pub(crate) fn files(&self, ending: &str) -> Vec<PathBuf> {
        files_below(&self.site.path("")).into_iter().filter(|path| path.to_str().unwrap().ends_with(ending)).collect()
    }
}

impl<C> Drop for Serving<C> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("Its log:\n{:.3000}", self.log());
        }
        self.kill();
    }
}
