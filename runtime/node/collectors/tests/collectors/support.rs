//! A node in a temporary folder, with stand-ins for its programs and libraries.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use ccrt_collectors::{Collector, CollectorRound, configure};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::line_protocol::{LineWriter, MetaAsTags, WriteOptions};
use ccrt_message::{Batch, SeriesTable};
use ccrt_system::Host;

pub(crate) struct Fixture {
    pub(crate) collector: Box<dyn Collector>,
    pub(crate) last: CollectorRound,
    root: tempfile::TempDir,
}

impl Fixture {
    /// In `options`, `$ROOT` stands for the node's folder.
    pub(crate) fn new(name: &str, options: &str) -> Self {
        let root = tempfile::tempdir().unwrap();
        let warnings = ConfigWarnings::default();
        let options =
            ConfigNode::parse("c.json", &options.replace("$ROOT", root.path().to_str().unwrap()), &warnings).unwrap();
        let collector = configure(name, options.table().unwrap(), Arc::new(Host::new(root.path()))).unwrap();
        assert_eq!(warnings.take(), []);
        Self { collector, last: CollectorRound { time: 0, ..CollectorRound::now() }, root }
    }

    pub(crate) fn path(&self, path: &str) -> PathBuf {
        self.root.path().join(path)
    }

    pub(crate) fn write(&mut self, path: &str, text: &str) -> &mut Self {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
        self
    }

    /// Writes a file in `folder` for each word `NAME=LINE` of `files`. A `~` stands for a blank.
    pub(crate) fn write_all(&mut self, folder: &str, files: &str) -> &mut Self {
        for (name, line) in files.split_whitespace().map(|file| file.split_once('=').unwrap()) {
            self.write(&format!("{folder}/{name}"), &format!("{}\n", line.replace('~', " ")));
        }
        self
    }

    pub(crate) fn remove(&mut self, path: &str) -> &mut Self {
        fs::remove_file(self.path(path)).or_else(|_| fs::remove_dir_all(self.path(path))).unwrap();
        self
    }

    /// Replaces a file with one whose reader waits for ever.
    pub(crate) fn hang(&mut self, path: &str) -> &mut Self {
        rustix::fs::mkfifoat(rustix::fs::CWD, self.remove(path).path(path), rustix::fs::Mode::RWXU).unwrap();
        self
    }

    /// Makes these the online hardware threads, each as its id, socket, core and memory domain.
    pub(crate) fn hwthreads(&mut self, threads: &[[u32; 4]]) -> &mut Self {
        let _ = fs::remove_dir_all(self.path("sys/devices/system/cpu"));
        for [id, socket, core, domain] in threads {
            let files = format!("topology/physical_package_id={socket} topology/core_id={core} node{domain}/cpulist=");
            self.write_all(&format!("sys/devices/system/cpu/cpu{id}"), &files);
        }
        self.write(
            "sys/devices/system/cpu/online",
            &Vec::from_iter(threads.iter().map(|thread| thread[0].to_string())).join(","),
        )
    }

    /// Builds `mocks/NAME.c` as `$ROOT/NAME.so`.
    pub(crate) fn library(&mut self, name: &str) -> &mut Self {
        let mut cc = Command::new("cc");
        cc.args(["-shared", "-fPIC", "-Wall", "-Werror", "-o"]).arg(self.path(&format!("{name}.so")));
        cc.arg(format!("-DROOT={:?}", self.path("")));
        assert!(cc.arg(in_crate(&format!("tests/collectors/mocks/{name}.c"))).status().expect("cc").success());
        self
    }

    /// The calls that the library has noted since this was last asked.
    pub(crate) fn calls(&self) -> Vec<String> {
        take_lines(&self.path("calls"))
    }

    /// The lines of a round ten seconds after the last, with the unit as a tag, and any failure.
    pub(crate) fn round(&mut self) -> Vec<String> {
        self.last =
            CollectorRound { time: 0, instant: self.last.instant + Duration::from_secs(10), ..CollectorRound::now() };
        let failure = self.collector.collect(&mut self.last).err();
        let mut table = SeriesTable::default();
        let mut batch = Batch::default();
        let mut text = Vec::new();
        for message in &self.last.messages {
            batch.push_message(message, &mut table);
        }
        let options = WriteOptions { meta: MetaAsTags::Keys(vec!["unit".into()]), ..WriteOptions::default() };
        assert_eq!(LineWriter::new(options).write(&batch, &table, &mut text), 0);
        let lines = str::from_utf8(&text).unwrap().lines().map(|line| line.strip_suffix(" 0").unwrap().to_owned());
        lines.chain(failure.map(|failure| self.relative(&failure.0))).collect()
    }

    /// The failure of a probe, or else `works`.
    pub(crate) fn probe(&mut self) -> String {
        self.collector.probe().map_or_else(|failure| self.relative(&failure.0), |()| "works".into())
    }

    /// The meta entries of the last message, apart from the unit.
    pub(crate) fn meta(&self) -> String {
        let entries = self.last.messages.last().unwrap().series().meta().filter(|entry| entry.0 != "unit");
        Vec::from_iter(entries.map(|(key, value)| format!("{key}={value}"))).join(" ")
    }

    fn relative(&self, text: &str) -> String {
        text.replace(self.root.path().to_str().unwrap(), "")
    }
}

/// A folder of programs that comes first in `PATH`. It has a `sudo` that only runs its command.
pub(crate) struct Programs(PathBuf);

impl Programs {
    /// Installs a shell script, whose calls are noted.
    pub(crate) fn install(&self, name: &str, script: &str) {
        let path = self.0.join(name);
        let calls = self.0.join("calls");
        fs::write(&path, format!("#!/bin/sh\necho {name} \"$@\" >> {calls:?}\n{script}\n")).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// Installs a program that prints `text` and ends with `code`.
    pub(crate) fn printing(&self, name: &str, text: &str, code: i32) {
        self.install(name, &format!("cat <<'END'\n{text}\nEND\nexit {code}"));
    }

    /// The command lines since this was last asked.
    pub(crate) fn calls(&self) -> Vec<String> {
        take_lines(&self.0.join("calls"))
    }
}

/// Runs the calling test again in a process of its own, whose `PATH` starts with its own programs.
pub(crate) fn in_own_process(test: impl FnOnce(&Programs)) {
    const FOLDER: &str = "CCRT_TEST_PROGRAMS";
    if let Some(folder) = std::env::var_os(FOLDER) {
        let programs = Programs(folder.into());
        programs.install("sudo", "shift; exec \"$@\"");
        return test(&programs);
    }
    let folder = tempfile::tempdir().unwrap();
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["--exact", std::thread::current().name().unwrap()]).env(FOLDER, folder.path());
    let output = child.env("PATH", format!("{}:/usr/bin:/bin", folder.path().display())).output();
    let report = String::from_utf8(output.unwrap().stdout).unwrap();
    assert!(report.contains("test result: ok. 1 passed"), "{report}");
}

/// The error, or else the warnings, that `options` give.
pub(crate) fn complaints(name: &str, options: &str) -> String {
    let warnings = ConfigWarnings::default();
    let options = ConfigNode::parse("c.json", options, &warnings).unwrap();
    let error = configure(name, options.table().unwrap(), Arc::default()).err();
    Vec::from_iter(error.map_or_else(|| warnings.take(), |error| vec![error]).iter().map(ToString::to_string))
        .join("\n")
}

pub(crate) fn in_crate(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// `expected` may be indented.
#[track_caller]
pub(crate) fn assert_lines(found: Vec<String>, expected: &str) {
    let expected = Vec::from_iter(expected.lines().map(str::trim_start));
    assert!(found == expected, "found\n{}\n\nexpected\n{}", found.join("\n"), expected.join("\n"));
}

#[track_caller]
pub(crate) fn assert_among<const N: usize>(found: &[String], expected: [&str; N]) {
    for line in expected {
        assert!(found.iter().any(|found| found == line), "{line} isn't in {found:#?}");
    }
}

/// The lines that hold `part`.
pub(crate) fn holding(part: &str, lines: &[String]) -> Vec<String> {
    lines.iter().filter(|line| line.contains(part)).cloned().collect()
}

/// The lines without `tags`, which each must have.
#[track_caller]
pub(crate) fn without(tags: &str, lines: Vec<String>) -> Vec<String> {
    assert_eq!(holding(tags, &lines), lines);
    lines.iter().map(|line| line.replace(tags, "")).collect()
}

fn take_lines(path: &Path) -> Vec<String> {
    let text = fs::read_to_string(path).unwrap_or_default();
    fs::write(path, "").unwrap();
    text.lines().map(String::from).collect()
}
