//! A store that runs as a process, and the lines and queries that tests send it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::running::{Reply, merged, request};
use crate::servers::process::{free_port, wait_for};
use crate::support::{RUNTIME, Run, SCRATCH, Site, repository};

pub(super) fn now() -> i64 {
    ccrt_system::now() / 1_000_000_000
}

/// One line for each step of a minute from `start`, whose value is its step and a tenth.
pub(super) fn minutes(series: &str, start: i64, steps: std::ops::Range<i64>) -> String {
    steps.map(|step| format!("{series} value={step}.1 {}\n", start + 60 * step)).collect()
}

/// The values of such lines.
pub(super) fn tenths(steps: std::ops::Range<i64>) -> Value {
    steps.map(|step| format!("{step}.1").parse::<f64>().unwrap()).collect()
}

/// The metric `load` of a host of `alex`.
pub(super) fn load_of(host: &str) -> String {
    format!("load,cluster=alex,hostname={host}")
}

pub(super) fn fixture(name: &str) -> PathBuf {
    repository("tests/data/store").join(name)
}

/// All files below a folder.
pub(super) fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> =
        entries.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

/// Runs a script that can use pyarrow and jsonschema, and returns the JSON that it prints.
pub(super) fn python(site: &Site, script: &str, arguments: &[&str]) -> Value {
    let python = ccrt_devkit::python_tools(&["pyarrow==21.0.0", "jsonschema==4.25.1"]).unwrap().join("python");
    let mut command = site.command_of(python.to_str().unwrap(), &["-c", script]);
    serde_json::from_str(&Run::of(command.args(arguments)).expect(0, &[]).stdout).unwrap()
}

/// The values of an answer without padding, by their times.
pub(super) fn by_time(answer: &Value) -> BTreeMap<i64, f64> {
    let (from, step) = (answer["from"].as_i64().unwrap_or(0), answer["resolution"].as_i64().unwrap_or(0));
    let values = answer["data"].as_array().into_iter().flatten().zip(0..);
    values.filter_map(|(value, index)| Some((from + index * step, value.as_f64()?))).collect()
}

pub(super) fn config(port: u16) -> Value {
    json!({
        "main": {"addr": format!("127.0.0.1:{port}")},
        "metrics": {
            "load": {"frequency": 60, "aggregation": null},
            "flops": {"frequency": 60, "aggregation": "sum"},
            "clock": {"frequency": 60, "aggregation": "avg"},
            "fast": {"frequency": 1, "aggregation": "sum"},
        },
        "metric-store": {"checkpoints": {"directory": "data"}, "retention-in-memory": "48h", "memory-cap": 1},
    })
}

pub(super) fn with_archive() -> Value {
    json!({"metric-store": {"cleanup": {"mode": "archive", "directory": "archive"}}})
}

/// Speaks to a store on loopback.
#[derive(Clone, Copy)]
pub(super) struct Client(pub(super) u16);

impl Client {
    pub(super) fn call(self, start: &str, body: impl AsRef<[u8]>) -> Reply {
        request(self.0, start, &[], body).unwrap()
    }

    #[track_caller]
    pub(super) fn json(self, start: &str, body: impl AsRef<[u8]>) -> Value {
        let reply = self.call(start, body);
        assert_eq!(reply.status, 200, "{reply:?}");
        serde_json::from_str(&reply.body).unwrap()
    }

    #[track_caller]
    pub(super) fn write(self, lines: impl AsRef<[u8]>) {
        let reply = self.call("POST /api/write", lines);
        assert_eq!((reply.status, &*reply.body), (200, ""));
    }

    #[track_caller]
    pub(super) fn query(self, request: &Value) -> Value {
        self.json("GET /api/query", merged(json!({"cluster": "alex"}), request).to_string())
    }

    /// The first answer to one query, without padding.
    #[track_caller]
    pub(super) fn answer(self, query: &Value, from: i64, to: i64) -> Value {
        self.query(&json!({"from": from, "to": to, "with-padding": false, "queries": [query]}))["results"][0][0].clone()
    }

    /// A host's values of `load` from `from` on.
    #[track_caller]
    pub(super) fn load(self, host: &str, from: i64) -> Value {
        self.answer(&json!({"metric": "load", "host": host}), from, from + 30 * 86_400)
            .get("data")
            .cloned()
            .unwrap_or_default()
    }

    #[track_caller]
    pub(super) fn free(self, to: i64, paths: &Value) -> String {
        let reply = self.call(&format!("POST /api/free?to={to}"), paths.to_string());
        assert_eq!(reply.status, 200, "{reply:?}");
        reply.body
    }

    pub(super) fn count(self, key: &str) -> u64 {
        self.json("GET /api/status", "")[key].as_u64().unwrap()
    }

    #[track_caller]
    pub(super) fn wait_for_count(self, key: &str, least: u64) {
        wait_for(&format!("{key} to reach {least}"), || (self.count(key) >= least).then_some(()));
    }
}

pub(super) struct Store {
    pub(super) site: Site,
    pub(super) client: Client,
    config: Value,
    child: Option<Child>,
}

impl std::ops::Deref for Store {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Store {
    pub(super) fn new(more: &Value) -> Self {
        let port = free_port();
        let mut store = Self { site: Site::new(), client: Client(port), config: config(port), child: None };
        store.configure(more);
        store
    }

    pub(super) fn running(more: &Value) -> Self {
        let mut store = Self::new(more);
        store.start();
        store
    }

    /// With the compiled modules that all tests share.
    pub(super) fn with_guests(more: &Value) -> Self {
        Self::running(&merged(json!({"main": {"state_directory": format!("{SCRATCH}/state")}}), more))
    }

    pub(super) fn configure(&mut self, more: &Value) -> &mut Self {
        self.config = merged(self.config.take(), more);
        self.site.write("config.json", self.config.to_string());
        self
    }

    /// Copies the files below `source` into a folder of its own.
    pub(super) fn copy_in(&mut self, source: &Path, folder: &str) -> &mut Self {
        let files = files_below(source);
        assert!(!files.is_empty(), "{} has no files", source.display());
        for file in files {
            let name = format!("{folder}/{}", file.strip_prefix(source).unwrap().display());
            self.site.write(&name, std::fs::read(&file).unwrap());
        }
        self
    }

    pub(super) fn start(&mut self) {
        self.start_with(RUNTIME, &["store"]);
    }

    pub(super) fn start_with(&mut self, program: &str, arguments: &[&str]) {
        let log = std::fs::File::options().create(true).append(true).open(self.site.path("log")).unwrap();
        let mut command = self.site.command_of(program, arguments);
        let child = self.child.insert(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
        wait_for("the store to answer", || {
            assert_eq!(child.try_wait().unwrap(), None, "the store has ended");
            // With TLS, any reply to this is no HTTP.
            let is_secure = self.config["main"].get("https-cert-file").is_some();
            let listens = is_secure && self.site.read("log").contains("listens on");
            (listens || request(self.client.0, "GET /", &[], "").is_some()).then_some(())
        });
    }

    pub(super) fn pid(&self) -> Pid {
        Pid::from_child(self.child.as_ref().unwrap())
    }

    pub(super) fn stop(&mut self) -> &mut Self {
        kill_process(self.pid(), Signal::TERM).unwrap();
        let status = wait_for("the store to stop", || self.child.as_mut().unwrap().try_wait().unwrap());
        self.child = None;
        assert_eq!(status.code(), Some(0));
        self
    }

    pub(super) fn kill(&mut self) -> &mut Self {
        self.child.take().into_iter().for_each(|mut child| drop(child.kill().and_then(|()| child.wait())));
        self
    }

    pub(super) fn log(&self) -> String {
        self.site.read("log")
    }

    #[track_caller]
    pub(super) fn wait_for_log(&self, words: &str) {
        wait_for(&format!("{words:?} in the store's log"), || self.log().contains(words).then_some(()));
    }

    /// Those of its files whose names end so.
    pub(super) fn files(&self, ending: &str) -> Vec<PathBuf> {
        files_below(&self.site.path("")).into_iter().filter(|path| path.to_str().unwrap().ends_with(ending)).collect()
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The store's log:\n{:.3000}", self.log());
        }
        self.kill();
    }
}
