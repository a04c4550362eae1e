//! Starts the helper process for the configured access mode, and checks what that mode needs of the kernel.
//!
//! LIKWID is a library that reads the processor's performance counters. The helper is a child process that runs it.

use std::env;
use std::error::Error;
use std::fmt::Display;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use ccrt_system::{HelperProcess, Host};

use super::config::{LikwidAccessMode, LikwidConfig};
use super::lock::LikwidLockFile;
use super::protocol::{LIKWID_HELPER, LikwidHelperSetup, SETUP_VARIABLE};
use crate::error::CollectError;
use crate::files::list_folder;

const DEFAULT_LIBRARY: &str = "liblikwid.so";
const DEFAULT_LOCK_FILE: &str = "/var/run/likwid.lock";

/// The launcher of the helper process, with the settings that decide how the helper reaches the hardware counters.
pub(super) struct LikwidAccess {
    mode: LikwidAccessMode,
    helper_setup: LikwidHelperSetup,
    /// The folder of `likwid-accessD`, which goes to the front of the helper's `PATH`.
    daemon_folder: Option<PathBuf>,
    /// True if LIKWID may take counters that another program is using.
    force_overwrite: bool,
}

impl LikwidAccess {
    pub(super) fn new(config: &LikwidConfig) -> Self {
        let helper_setup = LikwidHelperSetup {
            library_path: config.liblikwid_path.as_deref().unwrap_or(DEFAULT_LIBRARY).into(),
            // The numbers are those of LIKWID's C enum `AccessMode`.
            access_mode: match config.access_mode {
                LikwidAccessMode::Direct => Some(0),
                LikwidAccessMode::AccessDaemon => Some(1),
                // This mode is chosen when the library is built.
                LikwidAccessMode::PerfEvent => None,
            },
            lock_file: LikwidLockFile { path: config.lockfile_path.as_deref().unwrap_or(DEFAULT_LOCK_FILE).into() },
        };
        Self {
            mode: config.access_mode,
            helper_setup,
            daemon_folder: config.accessdaemon_path.as_deref().map(PathBuf::from),
            force_overwrite: config.force_overwrite,
        }
    }

    pub(super) fn needs_root(&self) -> bool {
        self.mode == LikwidAccessMode::Direct
    }

    pub(super) fn start_helper(&self) -> Result<HelperProcess, CollectError> {
        let command = self.helper_command().map_err(helper_error)?;
        HelperProcess::start(command).map_err(helper_error)
    }

    fn helper_command(&self) -> Result<Command, Box<dyn Error>> {
        // This path leads to the running program even after an upgrade has replaced its file.
        let mut command = Command::new("/proc/self/exe");
        command.arg0(env::args_os().next().unwrap_or_default()).arg(LIKWID_HELPER);
        command.env(SETUP_VARIABLE, serde_json::to_string(&self.helper_setup)?);
        if self.force_overwrite {
            command.env("LIKWID_FORCE", "1");
        }
        if let Some(daemon_folder) = &self.daemon_folder {
            let inherited = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
            let mut folders = vec![daemon_folder.clone()];
            folders.extend(env::split_paths(&inherited));
            command.env("PATH", env::join_paths(folders)?);
        }
        Ok(command)
    }

    /// Checks that the kernel offers the counters in the way that the access mode needs.
    pub(super) fn check_kernel(&self, host: &Host) -> Result<(), CollectError> {
        match self.mode {
            LikwidAccessMode::Direct => check_msr_device(host),
            LikwidAccessMode::AccessDaemon => Ok(()),
            LikwidAccessMode::PerfEvent => check_perf_event(host),
        }
    }
}

/// Returns the error for a failure to start the helper process, or to talk to it.
pub(super) fn helper_error(cause: impl Display) -> CollectError {
    CollectError::about("LIKWID's process", cause)
}

/// Checks that this user may open the device for the model-specific registers, `msr`, or else `msr_safe`.
fn check_msr_device(host: &Host) -> Result<(), CollectError> {
    let mut read_write = File::options();
    read_write.read(true).write(true);
    if let Err(error) = read_write.open(host.path("/dev/cpu/0/msr"))
        && read_write.open(host.path("/dev/cpu/0/msr_safe")).is_err()
    {
        return Err(CollectError::about("access_mode \"direct\" needs root and the msr module: /dev/cpu/0/msr", error));
    }
    Ok(())
}

/// Checks that perf_event knows the processor's monitoring unit.
fn check_perf_event(host: &Host) -> Result<(), CollectError> {
    let units = list_folder(&host.path("/sys/bus/event_source/devices"));
    // The unit is called `cpu`, `cpu_core` or the like on x86, and is named after the design on Arm.
    if !units.iter().any(|unit| unit.name.starts_with("cpu") || unit.name.starts_with("armv")) {
        return Err(CollectError::new("the kernel offers no hardware counters through perf_event"));
    }
    Ok(())
}
