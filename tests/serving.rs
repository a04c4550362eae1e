//! A store or a server that runs as a process, with `config.json` in a folder of its own.

use std::path::{Path, PathBuf};
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::running::{merged, request};
use crate::servers::process::wait_for;
use crate::support::{RUNTIME, Run, Site, files_below};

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
    child: Option<Child>,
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
        let mut serving = Self { site: Site::new(), client, port, command, config: Value::Null, child: None };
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
        let log = std::fs::File::options().create(true).append(true).open(self.site.path("log")).unwrap();
        let mut command = self.site.command_of(program, arguments);
        let child = self.child.insert(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
        wait_for("the server to answer", || {
            assert_eq!(child.try_wait().unwrap(), None, "the server has ended");
            // With TLS, any reply to this is no HTTP.
            let is_secure = self.config["main"].get("https-cert-file").is_some();
            let listens = is_secure && self.site.read("log").contains("listens on");
            (listens || request(self.port, "GET /api", &[], "").is_some()).then_some(())
        });
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(self.child.as_ref().unwrap())
    }

    pub(crate) fn stop(&mut self) -> &mut Self {
        kill_process(self.pid(), Signal::TERM).unwrap();
        let status = wait_for("the server to stop", || self.child.as_mut().unwrap().try_wait().unwrap());
        self.child = None;
        assert_eq!(status.code(), Some(0));
        self
    }

    pub(crate) fn kill(&mut self) -> &mut Self {
        self.child.take().into_iter().for_each(|mut child| drop(child.kill().and_then(|()| child.wait())));
        self
    }

    pub(crate) fn log(&self) -> String {
        self.site.read("log")
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, words: &str) {
        wait_for(&format!("{words:?} in its log"), || self.log().contains(words).then_some(()));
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
