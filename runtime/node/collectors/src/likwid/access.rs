//! How LIKWID reaches the counters, and what that needs of the node and of the helper's environment.

use std::env;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use ccrt_config::{ConfigError, ConfigNode, FromNode, ObjectReader, choose};
use ccrt_system::{HelperProcess, Host};

use super::helper::{LIKWID_HELPER, SETUP, Setup};
use super::lock::Lock;
use crate::CollectError;
use crate::files::entries;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Direct,
    Daemon,
    PerfEvent,
}

impl FromNode for Mode {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let modes = [("direct", Self::Direct), ("accessdaemon", Self::Daemon), ("perf_event", Self::PerfEvent)];
        choose("access mode", &node.get::<String>()?, &modes).copied().map_err(|message| node.problem(message))
    }
}

pub(super) struct Access {
    mode: Mode,
    setup: Setup,
    daemon_folder: Option<PathBuf>,
    overwrites: bool,
}

impl Access {
    pub(super) fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let mode = options.optional("access_mode")?.unwrap_or(Mode::Direct);
        let overwrites = options.or_default("force_overwrite")?;
        let lock =
            Lock(options.optional::<String>("lockfile_path")?.as_deref().unwrap_or("/var/run/likwid.lock").into());
        let mut path = |key| Ok(options.optional::<String>(key)?.filter(|path| !path.is_empty()).map(PathBuf::from));
        let setup = Setup {
            library: path("liblikwid_path")?.unwrap_or_else(|| "liblikwid.so".into()),
            mode: match mode {
                Mode::Direct => Some(0),
                Mode::Daemon => Some(1),
                // That is decided when the library is built.
                Mode::PerfEvent => None,
            },
            lock,
        };
        Ok(Self { mode, setup, daemon_folder: path("accessdaemon_path")?, overwrites })
    }

    pub(super) fn needs_root(&self) -> bool {
        self.mode == Mode::Direct
    }

    pub(super) fn start_helper(&self) -> Result<HelperProcess, CollectError> {
        let start = || -> Result<_, Box<dyn std::error::Error>> {
            // This is the running program even after an upgrade has replaced its file.
            let mut command = Command::new("/proc/self/exe");
            command.arg0(env::args_os().next().unwrap_or_default()).arg(LIKWID_HELPER);
            command
                .env(SETUP, serde_json::to_string(&self.setup)?)
                .envs(self.overwrites.then_some(("LIKWID_FORCE", "1")));
            if let Some(folder) = &self.daemon_folder {
                let others = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
                command.env("PATH", env::join_paths([folder.clone()].into_iter().chain(env::split_paths(&others)))?);
            }
            Ok(HelperProcess::start(command)?)
        };
        start().map_err(|error| CollectError::of("LIKWID's process", error))
    }

    /// Checks that the kernel offers the counters in the way that the mode needs.
    pub(super) fn check_kernel(&self, host: &Host) -> Result<(), CollectError> {
        let open = |name| File::options().read(true).write(true).open(host.path("/dev/cpu/0").join(name));
        // A processor's unit is `cpu`, `cpu_core` or the like on x86, and named after the design on Arm.
        let is_processor = |(name, _): &(String, _)| name.starts_with("cpu") || name.starts_with("armv");
        match self.mode {
            Mode::Direct => open("msr").or_else(|error| open("msr_safe").or(Err(error))).map(drop).map_err(|error| {
                CollectError::of("access_mode \"direct\" needs root and the msr module: /dev/cpu/0/msr", error)
            }),
            Mode::PerfEvent if !entries(&host.path("/sys/bus/event_source/devices")).iter().any(is_processor) => {
                Err(CollectError("the kernel offers no hardware counters through perf_event".into()))
            }
            Mode::Daemon | Mode::PerfEvent => Ok(()),
        }
    }
}
