//! Runs the binary, and builds the guests that tests need.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use ccrt_sandbox::{Sandbox, SandboxOptions};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::servers::process::{Process, wait_until};

pub(crate) const RUNTIME: &str = env!("CARGO_BIN_EXE_runtime");
pub(crate) const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");

/// Every test runs the binary under these caps: bytes of private memory, and seconds of CPU time.
pub(crate) const MEMORY_CAP: usize = 1 << 30;
const CPU_CAP: usize = 600;

/// Where a cached test binary finds the checkout that it runs for.
pub(crate) fn repository(path: &str) -> PathBuf {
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
pub(crate) fn reference(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} isn't set"))
}

/// Shared by all Rust guests, since they may need the standard library built from source.
fn guest_target_directory() -> PathBuf {
    std::env::var_os("CARGO_TARGET_DIR").map_or(repository("guests/target"), PathBuf::from)
}

/// The component of a package in `guests/`, built from source.
pub(crate) fn guest(name: &str) -> &'static str {
    static BUILT: LazyLock<HashMap<String, String>> = LazyLock::new(|| {
        let target = guest_target_directory();
        let folders = ["guests/examples", "guests/testing"].map(|folder| repository(folder).read_dir().unwrap());
        let names: Vec<_> =
            folders.into_iter().flatten().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        let built = ccrt_devkit::rust::build(
            &repository("guests"),
            &names.iter().map(String::as_str).collect::<Vec<_>>(),
            &target,
        );
        let store = |(name, component): (String, Vec<u8>)| {
            let path = format!("{SCRATCH}/{name}.wasm");
            // In one step, since the tests of another process may be reading it.
            let unfinished = format!("{path}.{}", std::process::id());
            fs::write(&unfinished, component).and_then(|()| fs::rename(&unfinished, &path)).unwrap();
            (name, path)
        };
        built.unwrap().into_iter().map(store).collect()
    });
    &BUILT[name]
}

/// A sandbox in the test's own process.
pub(crate) fn sandbox() -> Sandbox {
    let cache = Some(Path::new(SCRATCH).join("state/cache"));
    Sandbox::new(SandboxOptions { compiler: RUNTIME.into(), cache }).unwrap()
}

/// For agents in the test's own process, on the node below `root`.
pub(crate) fn surroundings(root: &Path) -> ccrt_pipeline::ProcessContext {
    let host = ccrt_system::Host::new(root).into();
    let state_directory = Some(Path::new(SCRATCH).join("state"));
    ccrt_pipeline::ProcessContext { host, compiler: RUNTIME.into(), state_directory, keeps_state: false }
}

pub(crate) fn node_of(json: &Value) -> ccrt_config::ConfigNode {
    ccrt_config::ConfigNode::parse("c.json", &json.to_string(), &Default::default()).unwrap()
}

/// Lays the objects of `more` over those of `base`. A null removes.
pub(crate) fn merged(mut base: Value, more: &Value) -> Value {
    let (Some(entries), Some(more_entries)) = (base.as_object_mut(), more.as_object()) else { return more.clone() };
    for (key, value) in more_entries {
        let earlier = entries.shift_remove(key).unwrap_or_default();
        entries.extend((!value.is_null()).then(|| (key.clone(), merged(earlier, value))));
    }
    base
}

/// All files below a folder.
pub(crate) fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> =
        entries.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

/// A folder to run the binary in.
pub(crate) struct Site {
    folder: tempfile::TempDir,
    pub(crate) memory_cap: usize,
}

#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// A running binary, which is killed if the test ends first.
pub(crate) struct Daemon<'a>(Process, &'a Site);

impl Site {
    pub(crate) fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), memory_cap: MEMORY_CAP }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file in one step, so that a running agent never sees half of it.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path("unfinished"), content).unwrap();
        fs::rename(self.path("unfinished"), self.path(name)).unwrap();
        self
    }

    /// Copies the files below `source` into one of its folders.
    pub(crate) fn copy_in(&self, source: &Path, folder: &str) -> &Self {
        let files = files_below(source);
        assert!(!files.is_empty(), "{} has no files", source.display());
        for file in files {
            self.write(&format!("{folder}/{}", file.strip_prefix(source).unwrap().display()), fs::read(&file).unwrap());
        }
        self
    }

    pub(crate) fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        self.command_of(RUNTIME, arguments)
    }

    pub(crate) fn command_of(&self, program: &str, arguments: &[&str]) -> Command {
        // Other people's compilers would inherit the caps.
        let is_capped = program == RUNTIME && !arguments.starts_with(&["guest"]);
        let mut command = Command::new(if is_capped { "prlimit" } else { program });
        if is_capped {
            command.args([&format!("--data={}", self.memory_cap), &format!("--cpu={CPU_CAP}"), program]);
        }
        command.env("CARGO_TARGET_DIR", guest_target_directory());
        command.args(arguments).current_dir(&self.folder).env("STATE_DIRECTORY", format!("{SCRATCH}/state"));
        command
    }

    pub(crate) fn run(&self, arguments: &[&str]) -> Run {
        Run::of(self.command(arguments).stdin(Stdio::null()))
    }

    /// Runs `runtime process` with meta as tags.
    pub(crate) fn process(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Run {
        self.write("input.lp", input).run(&[&["process", "--meta-prefix", "meta.", "input.lp"], arguments].concat())
    }

    /// Starts the binary, with its output in the files `stdout` and `stderr`.
    pub(crate) fn start(&self, arguments: &[&str]) -> Daemon<'_> {
        let [stdout, stderr] = ["stdout", "stderr"].map(|name| fs::File::create(self.path(name)).unwrap());
        let mut process = Process::default();
        process.spawn(self.command(arguments).stdout(stdout).stderr(stderr));
        Daemon(process, self)
    }

    /// The file `log`, for a child to append to.
    pub(crate) fn log_file(&self) -> fs::File {
        fs::File::options().create(true).append(true).open(self.path("log")).unwrap()
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, words: &str) {
        wait_until(&format!("{words:?} in the log"), || self.read("log").contains(words));
    }
}

impl Run {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: output.status.code(), stdout, stderr }
    }

    /// Checks the exit code, and that stderr has each of `parts`.
    #[track_caller]
    pub(crate) fn expect(self, code: i32, parts: &[&str]) -> Self {
        assert_eq!(self.code, Some(code), "{:.3000}\n{:.3000}", self.stdout, self.stderr);
        for part in parts {
            assert!(self.stderr.contains(part), "{part:?} isn't in:\n{:.3000}", self.stderr);
        }
        self
    }

    /// The output of a run that had nothing to complain about.
    #[track_caller]
    pub(crate) fn clean(self) -> String {
        assert_eq!((self.code, &*self.stderr), (Some(0), ""), "{:.3000}", self.stdout);
        self.stdout
    }
}

impl Daemon<'_> {
    /// Sends SIGTERM, and waits.
    pub(crate) fn stop(mut self) -> Run {
        Run { code: self.0.stop(), stdout: self.1.read("stdout"), stderr: self.1.read("stderr") }
    }
}

impl Process {
    pub(crate) fn pid(&self) -> Pid {
        Pid::from_raw(self.id().cast_signed()).unwrap()
    }

    /// Sends SIGTERM, and returns the exit code.
    #[track_caller]
    pub(crate) fn stop(&mut self) -> Option<i32> {
        kill_process(self.pid(), Signal::TERM).unwrap();
        self.wait_for_its_end()
    }
}
