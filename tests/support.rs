//! Runs the binary, and builds the guests that tests need.

use std::collections::HashMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use ccrt_message::line_protocol::{ReadOptions, Reader};
use ccrt_message::{Batch, Message, Number, SeriesTable, ValueRef};
use ccrt_sandbox::{Sandbox, SandboxOptions};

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

/// A file of other people's, which isn't in the repository.
pub(crate) fn compatibility_data(path: &str) -> Option<PathBuf> {
    let found = std::env::var_os("CCRT_COMPAT_DATA").map(|folder| Path::new(&folder).join(path));
    if found.is_none() {
        writeln!(std::io::stderr(), "skipped: CCRT_COMPAT_DATA isn't set, so there is no {path}").unwrap();
    }
    found
}

/// The path of a program that we replace, which is built outside the repository.
#[cfg(feature = "store")]
pub(crate) fn reference(variable: &str) -> Option<String> {
    std::env::var(variable).inspect_err(|_| writeln!(std::io::stderr(), "skipped: {variable} isn't set").unwrap()).ok()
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
            fs::write(&path, component).unwrap();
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
pub(crate) fn surroundings(root: &Path) -> ccrt_agent::Surroundings {
    let (host, state_directory) = (ccrt_system::Host::new(root).into(), Some(Path::new(SCRATCH).join("state")));
    ccrt_agent::Surroundings { host, compiler: RUNTIME.into(), state_directory, keeps_state: false }
}

pub(crate) fn node_of(json: &serde_json::Value) -> ccrt_config::Node {
    ccrt_config::Node::parse("c.json", &json.to_string(), &Default::default()).unwrap()
}

/// Each message as `NAME,TAG=VALUE... VALUE...`, unescaped and without its time or meta.
pub(crate) fn show(messages: &[Message]) -> Vec<String> {
    let value = |value| match value {
        ValueRef::Number(Number::Float(value)) => format!(" {value:?}"),
        ValueRef::Number(number) => format!(" {}", number.to_i128()),
        ValueRef::Text(text) => format!(" {text:?}"),
    };
    messages
        .iter()
        .map(|message| format!("{}{}", message.series(), message.values().map(value).collect::<String>()))
        .collect()
}

/// Parses lines that have their meta as tags with the prefix `meta.`.
pub(crate) fn parse(lines: &str) -> Vec<Message> {
    let (mut table, mut batch) = (SeriesTable::default(), Batch::default());
    let mut reader = Reader::new(ReadOptions { precision: None, meta_prefix: Some("meta.".into()) });
    assert_eq!(reader.read_all(lines.as_bytes(), 0, &mut table, &mut batch), [], "{lines}");
    batch.messages(&table).collect()
}

/// Compares parsed messages, floats to 1e-9 relative.
pub(crate) fn same_messages(a: &str, b: &str) -> bool {
    let close = |pair: (ValueRef<'_>, ValueRef<'_>)| match pair {
        (ValueRef::Number(Number::Float(a)), ValueRef::Number(Number::Float(b))) => (a - b).abs() <= 1e-9 * f64::abs(b),
        (a, b) => a == b,
    };
    let (a, b) = (parse(a), parse(b));
    let same = |(a, b): (&Message, &Message)| {
        (a.series(), a.time) == (b.series(), b.time) && a.values().zip(b.values()).all(close)
    };
    a.len() == b.len() && a.iter().zip(&b).all(same)
}

/// Waits for up to two minutes.
#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    for _ in 0..6000 {
        if holds() {
            return;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    panic!("gave up waiting until {what}");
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
pub(crate) struct Site(tempfile::TempDir);

#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// A running binary, which is killed if the test ends first.
pub(crate) struct Daemon<'a>(Child, &'a Site);

impl Site {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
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
            command.args([&format!("--data={MEMORY_CAP}"), &format!("--cpu={CPU_CAP}"), program]);
        }
        command.env("CARGO_TARGET_DIR", guest_target_directory());
        command.args(arguments).current_dir(self.0.path()).env("STATE_DIRECTORY", format!("{SCRATCH}/state"));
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
        Daemon(self.command(arguments).stdout(stdout).stderr(stderr).spawn().unwrap(), self)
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
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.0), rustix::process::Signal::TERM)
            .unwrap();
        wait_until("the agent has stopped", || self.0.try_wait().unwrap().is_some());
        Run { code: self.0.wait().unwrap().code(), stdout: self.1.read("stdout"), stderr: self.1.read("stderr") }
    }
}

impl Drop for Daemon<'_> {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
