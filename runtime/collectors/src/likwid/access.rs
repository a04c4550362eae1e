//! How LIKWID reaches the counters, and what that needs of the node and of the environment.

use std::env;
use std::ffi::{OsString, c_int};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ccrt_config::{Problem, Table, choose};
use ccrt_system::Host;
use rustix::fs::Access as Permission;

use crate::Failure;
use crate::files::entries;

const DAEMON: &str = "likwid-accessD";

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Direct,
    Daemon,
    PerfEvent,
}

const MODES: [(&str, Mode); 3] =
    [("direct", Mode::Direct), ("accessdaemon", Mode::Daemon), ("perf_event", Mode::PerfEvent)];

pub(super) struct Access {
    pub(super) library: PathBuf,
    mode: Mode,
    daemon_folder: Option<PathBuf>,
    overwrites: bool,
}

impl Access {
    pub(super) fn read(options: &mut Table<'_>) -> Result<Self, Problem> {
        let mode = match options.child("access_mode") {
            Some(node) => {
                *choose("access mode", &node.get::<String>()?, &MODES).map_err(|message| node.problem(message))?
            }
            None => Mode::Direct,
        };
        let mut path = |key| Ok(options.optional::<String>(key)?.filter(|path| !path.is_empty()).map(PathBuf::from));
        Ok(Self {
            library: path("liblikwid_path")?.unwrap_or_else(|| "liblikwid.so".into()),
            daemon_folder: path("accessdaemon_path")?,
            overwrites: options.or_default("force_overwrite")?,
            mode,
        })
    }

    /// LIKWID's `AccessMode`. Using `perf_event` is decided when the library is built.
    pub(super) fn mode_number(&self) -> Option<c_int> {
        match self.mode {
            Mode::Direct => Some(0),
            Mode::Daemon => Some(1),
            Mode::PerfEvent => None,
        }
    }

    /// Sets what LIKWID takes only from the environment. Once that is done, it changes nothing.
    #[expect(unsafe_code, reason = "the library reads the C environment")]
    pub(super) fn set_environment(&self) {
        let force = self.overwrites.then(|| "1".into());
        let path = self.daemon_folder.as_ref().filter(|_| self.mode == Mode::Daemon).and_then(|folder| {
            env::join_paths([folder.clone()].into_iter().chain(search_path().filter(|other| other != folder))).ok()
        });
        for (key, value) in [("LIKWID_FORCE", force), ("PATH", path)] {
            let is_new = |value: &OsString| !value.as_bytes().contains(&0) && env::var_os(key).as_ref() != Some(value);
            if let Some(value) = value.filter(is_new) {
                // SAFETY: `Collector::open` does this before other threads start, so none is in `getenv`.
                unsafe { env::set_var(key, value) };
            }
        }
    }

    /// Checks for the daemon, without which LIKWID 5.2 would end the process.
    pub(super) fn check_daemon(&self, host: &Host) -> Result<(), Failure> {
        // LIKWID falls back on the `sbin` that it was installed with.
        let prefixes = self.library.ancestors().skip(2).take(2).map(Path::to_owned);
        let fallbacks = prefixes.chain([host.path("/usr/local"), host.path("/usr")]).map(|prefix| prefix.join("sbin"));
        let mut folders = self.daemon_folder.iter().cloned().chain(search_path()).chain(fallbacks);
        let has_daemon = |folder: PathBuf| rustix::fs::access(folder.join(DAEMON), Permission::EXEC_OK).is_ok();
        if self.mode != Mode::Daemon || folders.any(has_daemon) {
            return Ok(());
        }
        Err(Failure::of(DAEMON, "there is no such program; give its folder as accessdaemon_path"))
    }

    /// Checks that the kernel offers the counters in the way that the mode needs.
    pub(super) fn check_kernel(&self, host: &Host) -> Result<(), Failure> {
        let open = |name| File::options().read(true).write(true).open(host.path("/dev/cpu/0").join(name));
        // A processor's unit is `cpu`, `cpu_core` or the like on x86, and named after the design on Arm.
        let is_processor = |(name, _): &(String, _)| name.starts_with("cpu") || name.starts_with("armv");
        match self.mode {
            Mode::Direct => open("msr").or_else(|error| open("msr_safe").or(Err(error))).map(drop).map_err(|error| {
                Failure::of("access_mode \"direct\" needs root and the msr module: /dev/cpu/0/msr", error)
            }),
            Mode::PerfEvent if !entries(&host.path("/sys/bus/event_source/devices")).iter().any(is_processor) => {
                Err(Failure("the kernel offers no hardware counters through perf_event".into()))
            }
            Mode::Daemon | Mode::PerfEvent => Ok(()),
        }
    }
}

fn search_path() -> impl Iterator<Item = PathBuf> {
    env::var_os("PATH").into_iter().flat_map(|path| Vec::from_iter(env::split_paths(&path)))
}
