//! Runs the binary `runtime` in temporary directories, and builds the guests that tests need.
//!
//! A guest is a running WebAssembly module. Its file is a component in WebAssembly's terms.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use ccrt_sandbox::{Sandbox, SandboxOptions};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::servers::process::{ChildProcessGuard, wait_until};

/// The path of the binary under test.
pub(crate) const RUNTIME_BINARY: &str = env!("CARGO_BIN_EXE_runtime");

/// The directory for files that all tests share and that outlast a run, such as built guests.
pub(crate) const SCRATCH_DIRECTORY: &str = env!("CARGO_TARGET_TMPDIR");

/// The bytes of private memory that the binary may have, unless a test sets another cap.
pub(crate) const MEMORY_CAP: usize = 1 << 30;

/// The seconds of CPU time that the binary may use.
const CPU_CAP: usize = 600;

/// Returns the absolute form of a path in the repository.
///
/// The variable is read at run time first, so that a cached test binary finds the checkout that it runs for.
pub(crate) fn repository_path(path: &str) -> PathBuf {
    let package = std::env::var("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    Path::new(&package).ancestors().nth(2).unwrap().join(path)
}

/// Returns the path of another project's file in the folder that `CCRT_COMPAT_DATA` names.
///
/// Panics if the variable isn't set, so a test that calls this is ignored without the cfg `has_compat_data`.
pub(crate) fn compatibility_data(path: &str) -> PathBuf {
    let folder = std::env::var_os("CCRT_COMPAT_DATA").expect("CCRT_COMPAT_DATA isn't set");
    Path::new(&folder).join(path)
}

/// Returns the path in the environment variable `variable`, of a program that is built outside the repository.
///
/// Panics if the variable isn't set. outside_data.rs lists the cfg without which a calling test is ignored.
#[cfg(feature = "store")]
pub(crate) fn external_program(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} isn't set"))
}

/// Returns the target directory that all Rust guests share, since they may need the standard library built from source.
fn guest_target_directory() -> PathBuf {
    match std::env::var_os("CARGO_TARGET_DIR") {
        Some(directory) => directory.into(),
        None => repository_path("guests/target"),
    }
}

/// Returns the path of the component of a package in `guests/examples` or `guests/testing`.
///
/// The first call builds all of these packages from source.
pub(crate) fn guest_path(name: &str) -> &'static str {
    static PATHS: LazyLock<HashMap<String, String>> = LazyLock::new(build_guests);
    &PATHS[name]
}

/// Builds the example and test guests, and returns the path of each component by the name of its package.
fn build_guests() -> HashMap<String, String> {
    let mut names = Vec::new();
    for folder in ["guests/examples", "guests/testing"] {
        for entry in repository_path(folder).read_dir().unwrap() {
            names.push(entry.unwrap().file_name().into_string().unwrap());
        }
    }
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    let components = ccrt_devkit::rust::build(&repository_path("guests"), &names, &guest_target_directory()).unwrap();

    let mut paths = HashMap::new();
    for (name, component) in components {
        let path = format!("{SCRATCH_DIRECTORY}/{name}.wasm");
        // The file is replaced in one step, since the tests of another process may be reading it.
        let unfinished = format!("{path}.{}", std::process::id());
        fs::write(&unfinished, component).unwrap();
        fs::rename(&unfinished, &path).unwrap();
        paths.insert(name, path);
    }
    paths
}

/// Returns a sandbox that runs guests in the test's own process, with the shared cache of compiled modules.
pub(crate) fn sandbox() -> Sandbox {
    let cache = Some(Path::new(SCRATCH_DIRECTORY).join("state/cache"));
    Sandbox::new(SandboxOptions { compiler: RUNTIME_BINARY.into(), cache }).unwrap()
}

/// Returns the context for collectors and modules that run in the test's own process. They read the node's files below
/// `root`, and keep no state on disk.
pub(crate) fn process_context(root: &Path) -> ccrt_pipeline::ProcessContext {
    let host = ccrt_system::Host::new(root).into();
    let state_directory = Some(Path::new(SCRATCH_DIRECTORY).join("state"));
    ccrt_pipeline::ProcessContext { host, compiler: RUNTIME_BINARY.into(), state_directory, keeps_state: false }
}

/// Parses `json` as if it were the configuration file `c.json`.
pub(crate) fn config_node(json: &Value) -> ccrt_config::ConfigNode {
    ccrt_config::ConfigNode::parse("c.json", &json.to_string(), &Default::default()).unwrap()
}

/// Returns `base` with `changes` laid over it. Objects merge key by key, a null removes its key, and any other value
/// replaces the earlier one. A changed key moves to the end of its object.
pub(crate) fn merged(base: Value, changes: &Value) -> Value {
    let Value::Object(mut entries) = base else { return changes.clone() };
    let Value::Object(changed_entries) = changes else { return changes.clone() };
    for (key, value) in changed_entries {
        let earlier = entries.shift_remove(key).unwrap_or_default();
        if !value.is_null() {
            entries.insert(key.clone(), merged(earlier, value));
        }
    }
    Value::Object(entries)
}

/// Returns the sorted paths of all files below `folder`, at any depth. A missing folder has none.
pub(crate) fn files_below(folder: &Path) -> Vec<PathBuf> {
    let Ok(entries) = folder.read_dir() else { return Vec::new() };
    let mut files = Vec::new();
    for entry in entries.flatten() {
        let path = entry.path();
        if path.is_dir() {
            files.extend(files_below(&path));
        } else {
            files.push(path);
        }
    }
    files.sort();
    files
}

/// A temporary directory that holds a test's files, and is the working directory of the programs that the test runs.
pub(crate) struct TestDirectory {
    folder: tempfile::TempDir,
    /// The bytes of private memory that the binary may have when it runs here.
    pub(crate) memory_cap: usize,
}

impl TestDirectory {
    /// Creates an empty directory, which is deleted when the value is dropped.
    pub(crate) fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), memory_cap: MEMORY_CAP }
    }

    /// Returns the absolute path of `name` in this directory. An empty name gives the directory itself.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file in one step, so that a running agent never sees half of it. Missing folders are created.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path("unfinished"), content).unwrap();
        fs::rename(self.path("unfinished"), self.path(name)).unwrap();
        self
    }

    /// Copies the files below `source`, of which there must be some, into `folder` of this directory.
    pub(crate) fn copy_in(&self, source: &Path, folder: &str) -> &Self {
        let files = files_below(source);
        assert!(!files.is_empty(), "{} has no files", source.display());
        for file in files {
            let relative = file.strip_prefix(source).unwrap();
            self.write(&format!("{folder}/{}", relative.display()), fs::read(&file).unwrap());
        }
        self
    }

    /// Returns the text of a file, which is empty if the file is missing.
    pub(crate) fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// Returns a command that runs the binary in this directory.
    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        self.command_of(RUNTIME_BINARY, arguments)
    }

    /// Returns a command that runs `program` in this directory. The binary runs under the caps on memory and CPU time.
    pub(crate) fn command_of(&self, program: &str, arguments: &[&str]) -> Command {
        // `runtime guest` is exempt, because the compilers that it starts would inherit the caps.
        let is_capped = program == RUNTIME_BINARY && !arguments.starts_with(&["guest"]);
        let mut command = Command::new(if is_capped { "prlimit" } else { program });
        if is_capped {
            command.args([&format!("--data={}", self.memory_cap), &format!("--cpu={CPU_CAP}"), program]);
        }

        command.args(arguments).current_dir(&self.folder);
        command.env("CARGO_TARGET_DIR", guest_target_directory());
        command.env("STATE_DIRECTORY", format!("{SCRATCH_DIRECTORY}/state"));
        command
    }

    /// Runs the binary to its end, with nothing on stdin.
    pub(crate) fn run(&self, arguments: &[&str]) -> FinishedRun {
        FinishedRun::of(self.command(arguments).stdin(Stdio::null()))
    }

    /// Runs `runtime process` on the lines in `input`. Meta is read and written as tags with the prefix `meta.`.
    pub(crate) fn process(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> FinishedRun {
        self.write("input.lp", input);
        self.run(&[&["process", "--meta-prefix", "meta.", "input.lp"], arguments].concat())
    }

    /// Starts the binary in the background, with its output in the files `stdout` and `stderr`.
    pub(crate) fn start(&self, arguments: &[&str]) -> BackgroundRuntime<'_> {
        let stdout = fs::File::create(self.path("stdout")).unwrap();
        let stderr = fs::File::create(self.path("stderr")).unwrap();
        let mut process = ChildProcessGuard::default();
        process.spawn(self.command(arguments).stdout(stdout).stderr(stderr));
        BackgroundRuntime { process, dir: self }
    }

    /// Opens the file `log`, for a child process to append to.
    pub(crate) fn log_file(&self) -> fs::File {
        fs::File::options().create(true).append(true).open(self.path("log")).unwrap()
    }

    /// Waits until the file `log` contains `words`.
    #[track_caller]
    pub(crate) fn wait_for_log(&self, words: &str) {
        wait_until(&format!("{words:?} in the log"), || self.read("log").contains(words));
    }
}

/// The exit code and the output of a program that a test has run to its end, for the test to make assertions on.
#[derive(Debug)]
pub(crate) struct FinishedRun {
    /// The exit code, or `None` if a signal ended the program.
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl FinishedRun {
    /// Runs `command` to its end, and captures its output.
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self {
            code: output.status.code(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Asserts that the exit code is `code`, and that stderr contains each of `parts`.
    #[track_caller]
    pub(crate) fn expect(self, code: i32, parts: &[&str]) -> Self {
        assert_eq!(self.code, Some(code), "{:.3000}\n{:.3000}", self.stdout, self.stderr);
        for part in parts {
            assert!(self.stderr.contains(part), "{part:?} isn't in:\n{:.3000}", self.stderr);
        }
        self
    }

    /// Asserts that the program succeeded and wrote nothing to stderr, and returns its stdout.
    #[track_caller]
    pub(crate) fn expect_clean(self) -> String {
        assert_eq!((self.code, &*self.stderr), (Some(0), ""), "{:.3000}", self.stdout);
        self.stdout
    }
}

/// A handle to a `runtime` process that a test has started in the background. Dropping it kills the process.
pub(crate) struct BackgroundRuntime<'a> {
    process: ChildProcessGuard,
    /// The directory with the files `stdout` and `stderr` that the process writes.
    dir: &'a TestDirectory,
}

impl BackgroundRuntime<'_> {
    /// Sends SIGTERM, and waits for the process to end.
    pub(crate) fn stop(mut self) -> FinishedRun {
        let code = self.process.stop();
        FinishedRun { code, stdout: self.dir.read("stdout"), stderr: self.dir.read("stderr") }
    }
}

impl ChildProcessGuard {
    /// Returns the id of the running child, in the form that signals need.
    pub(crate) fn pid(&self) -> Pid {
        Pid::from_raw(self.id().cast_signed()).unwrap()
    }

    /// Sends SIGTERM, and returns the exit code, or `None` if a signal ended the child.
    #[track_caller]
    pub(crate) fn stop(&mut self) -> Option<i32> {
        kill_process(self.pid(), Signal::TERM).unwrap();
        self.wait_for_exit()
    }
}
