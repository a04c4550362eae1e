//! Runs a collector on a mock node in a temporary folder, with mocks of the node's programs and libraries.
//!
//! A round is one call of the collector.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use ccrt_collectors::{Collector, CollectorRound, configure};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::line_protocol::{LineWriter, MetaAsTags, WriteOptions};
use ccrt_message::{Batch, Message, SeriesTable};
use ccrt_system::Host;

/// A collector under test, with a temporary folder that stands in for its node's `/`. Paths are relative to that root.
pub(crate) struct CollectorFixture {
    pub(crate) collector: Box<dyn Collector>,
    /// The result of the latest call of [`Self::round`].
    pub(crate) last_round: CollectorRound,
    root: tempfile::TempDir,
}

impl CollectorFixture {
    /// Configures the collector `name` on an empty node. In the JSON `options`, `$ROOT` stands for the node's root.
    pub(crate) fn new(name: &str, options: &str) -> Self {
        let root = tempfile::tempdir().unwrap();
        let options = options.replace("$ROOT", root.path().to_str().unwrap());

        let warnings = ConfigWarnings::default();
        let options = ConfigNode::parse("c.json", &options, &warnings).unwrap();
        let collector = configure(name, options.object_reader().unwrap(), Arc::new(Host::new(root.path()))).unwrap();
        assert_eq!(warnings.take(), []);

        Self { collector, last_round: CollectorRound { time: 0, ..CollectorRound::now() }, root }
    }

    pub(crate) fn path(&self, path: &str) -> PathBuf {
        self.root.path().join(path)
    }

    /// Writes a file, and creates the folders above it.
    pub(crate) fn write(&mut self, path: &str, text: &str) -> &mut Self {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
        self
    }

    /// Writes a file in `folder` for each word `NAME=LINE` of `files`. A `~` in a line stands for a blank.
    pub(crate) fn write_files(&mut self, folder: &str, files: &str) -> &mut Self {
        for file in files.split_whitespace() {
            let (name, line) = file.split_once('=').unwrap();
            self.write(&format!("{folder}/{name}"), &format!("{}\n", line.replace('~', " ")));
        }
        self
    }

    /// Removes a file, or a folder with all that it holds.
    pub(crate) fn remove(&mut self, path: &str) -> &mut Self {
        let path = self.path(path);
        if fs::remove_file(&path).is_err() {
            fs::remove_dir_all(&path).unwrap();
        }
        self
    }

    /// Replaces a file with a named pipe, so that a reader blocks for ever.
    pub(crate) fn make_blocking(&mut self, path: &str) -> &mut Self {
        self.remove(path);
        rustix::fs::mkfifoat(rustix::fs::CWD, self.path(path), rustix::fs::Mode::RWXU).unwrap();
        self
    }

    /// Replaces the node's online hardware threads. Each is given as its id, socket, core and memory domain.
    pub(crate) fn set_hwthreads(&mut self, hwthreads: &[[u32; 4]]) -> &mut Self {
        // The folder is missing at the first call.
        let _ = fs::remove_dir_all(self.path("sys/devices/system/cpu"));

        let mut online_ids = Vec::new();
        for [id, socket, core, domain] in hwthreads {
            let files = format!("topology/physical_package_id={socket} topology/core_id={core} node{domain}/cpulist=");
            self.write_files(&format!("sys/devices/system/cpu/cpu{id}"), &files);
            online_ids.push(id.to_string());
        }
        self.write("sys/devices/system/cpu/online", &online_ids.join(","))
    }

    /// Compiles `mocks/NAME.c` to `$ROOT/NAME.so`.
    pub(crate) fn build_mock_library(&mut self, name: &str) -> &mut Self {
        let mut compiler = Command::new("cc");
        compiler.args(["-shared", "-fPIC", "-Wall", "-Werror", "-o"]).arg(self.path(&format!("{name}.so")));
        compiler.arg(format!("-DROOT={:?}", self.path("")));
        compiler.arg(crate_path(&format!("tests/collectors/mocks/{name}.c")));
        assert!(compiler.status().expect("cc").success());
        self
    }

    /// Returns the calls that the mock library has recorded, and clears the record.
    pub(crate) fn take_calls(&self) -> Vec<String> {
        take_lines(&self.path("calls"))
    }

    /// Runs a round that is dated ten seconds after the previous one.
    ///
    /// Returns the round's messages as [`to_lines`] writes them, followed by the round's error if it has one.
    pub(crate) fn round(&mut self) -> Vec<String> {
        let instant = self.last_round.instant + Duration::from_secs(10);
        self.last_round = CollectorRound { time: 0, instant, ..CollectorRound::now() };
        let result = self.collector.collect(&mut self.last_round);

        let mut lines = to_lines(&self.last_round.messages);
        if let Err(error) = result {
            lines.push(self.strip_root(&error.0));
        }
        lines
    }

    /// Probes the collector, and returns the error or else the word `works`.
    pub(crate) fn probe(&mut self) -> String {
        match self.collector.probe() {
            Ok(()) => "works".into(),
            Err(error) => self.strip_root(&error.0),
        }
    }

    /// Returns the meta entries of the last round's last message, apart from the unit, as `KEY=VALUE KEY=VALUE`.
    pub(crate) fn last_meta(&self) -> String {
        let message = self.last_round.messages.last().unwrap();
        let mut entries = Vec::new();
        for (key, value) in message.series().meta() {
            if key != "unit" {
                entries.push(format!("{key}={value}"));
            }
        }
        entries.join(" ")
    }

    /// Removes the temporary folder from the paths in `text`, so that they read as on a real node.
    fn strip_root(&self, text: &str) -> String {
        text.replace(self.root.path().to_str().unwrap(), "")
    }
}

/// Writes messages as line protocol, with the unit as a tag and without the timestamp, which must be 0.
fn to_lines(messages: &[Message]) -> Vec<String> {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    for message in messages {
        batch.push_message(message, &mut table);
    }

    let options = WriteOptions { meta: MetaAsTags::Keys(vec!["unit".into()]), ..WriteOptions::default() };
    let mut text = Vec::new();
    assert_eq!(LineWriter::new(options).write(&batch, &table, &mut text), 0);
    str::from_utf8(&text).unwrap().lines().map(|line| line.strip_suffix(" 0").unwrap().to_owned()).collect()
}

/// Stand-ins for the programs that collectors run: a folder of shell scripts that comes first in `PATH`.
///
/// Its `sudo` runs the given command as the same user.
pub(crate) struct MockPrograms {
    folder: PathBuf,
}

impl MockPrograms {
    /// Installs a program that records its command line and then runs the shell code `script`.
    pub(crate) fn install(&self, name: &str, script: &str) {
        let path = self.folder.join(name);
        let calls = self.folder.join("calls");
        fs::write(&path, format!("#!/bin/sh\necho {name} \"$@\" >> {calls:?}\n{script}\n")).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// Installs a program that prints `text` and ends with `exit_code`.
    pub(crate) fn install_printing(&self, name: &str, text: &str, exit_code: i32) {
        self.install(name, &format!("cat <<'END'\n{text}\nEND\nexit {exit_code}"));
    }

    /// Returns the command lines that the programs have recorded, and clears the record.
    pub(crate) fn take_calls(&self) -> Vec<String> {
        take_lines(&self.folder.join("calls"))
    }
}

/// Runs `test` with a `PATH` that starts with its own mock programs.
///
/// All tests of a process share `PATH`, so the calling test is started again in a child process, and runs there.
pub(crate) fn with_mock_programs(test: impl FnOnce(&MockPrograms)) {
    const FOLDER_VARIABLE: &str = "CCRT_TEST_PROGRAMS";

    // The variable is set only in the child.
    if let Some(folder) = std::env::var_os(FOLDER_VARIABLE) {
        let programs = MockPrograms { folder: folder.into() };
        programs.install("sudo", "shift; exec \"$@\"");
        test(&programs);
        return;
    }

    let folder = tempfile::tempdir().unwrap();
    let mut child = Command::new(std::env::current_exe().unwrap());
    // The harness names each thread after its test.
    child.args(["--exact", std::thread::current().name().unwrap()]);
    child.env(FOLDER_VARIABLE, folder.path());
    child.env("PATH", format!("{}:/usr/bin:/bin", folder.path().display()));

    let report = String::from_utf8(child.output().unwrap().stdout).unwrap();
    assert!(report.contains("test result: ok. 1 passed"), "{report}");
}

/// Configures the collector `name` with the JSON `options`. Returns the error, or else the warnings, one to a line.
pub(crate) fn config_messages(name: &str, options: &str) -> String {
    let warnings = ConfigWarnings::default();
    let options = ConfigNode::parse("c.json", options, &warnings).unwrap();
    if let Err(error) = configure(name, options.object_reader().unwrap(), Arc::default()) {
        return error.to_string();
    }
    let messages: Vec<_> = warnings.take().iter().map(ToString::to_string).collect();
    messages.join("\n")
}

/// Resolves a path that is relative to this crate's folder.
pub(crate) fn crate_path(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Asserts that `found` equals the lines of `expected`, whose indentation is ignored.
#[track_caller]
pub(crate) fn assert_lines(found: Vec<String>, expected: &str) {
    let expected: Vec<_> = expected.lines().map(str::trim_start).collect();
    assert!(found == expected, "found\n{}\n\nexpected\n{}", found.join("\n"), expected.join("\n"));
}

/// Asserts that each `expected` line is somewhere in `found`.
#[track_caller]
pub(crate) fn assert_contains_lines<const N: usize>(found: &[String], expected: [&str; N]) {
    for line in expected {
        assert!(found.iter().any(|found| found == line), "{line} isn't in {found:#?}");
    }
}

pub(crate) fn lines_containing(part: &str, lines: &[String]) -> Vec<String> {
    lines.iter().filter(|line| line.contains(part)).cloned().collect()
}

/// Asserts that each line contains the text `tags`, and returns the lines without that text.
#[track_caller]
pub(crate) fn strip_tags(tags: &str, lines: Vec<String>) -> Vec<String> {
    assert_eq!(lines_containing(tags, &lines), lines);
    lines.iter().map(|line| line.replace(tags, "")).collect()
}

/// Returns the lines of a file, which may be missing, and empties the file.
fn take_lines(path: &Path) -> Vec<String> {
    let text = fs::read_to_string(path).unwrap_or_default();
    fs::write(path, "").unwrap();
    text.lines().map(String::from).collect()
}
