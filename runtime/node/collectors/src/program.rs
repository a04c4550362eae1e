//! Runs the programs whose output collectors parse, with limits on their time and output.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ffi::OsStr;
use std::fmt::Display;
use std::io::ErrorKind;
use std::process::Command;
use std::time::Duration;

use ccrt_config::{NonEmpty, PositiveDuration};
use ccrt_system::{CommandError, CommandLimits, run_command};

use crate::error::CollectError;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// The largest output that one run of a program may print, in bytes.
pub(crate) const MAX_OUTPUT_BYTES: usize = 16 << 20;

thread_local! {
    /// The output that replaces every program's during [`with_program_output`].
    static MOCK_OUTPUT: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) };
}

/// Calls `work`, during which this thread starts no program, and collectors get `output` instead. This is for fuzzing.
#[doc(hidden)]
pub fn with_program_output<T>(output: &[u8], work: impl FnOnce() -> T) -> T {
    MOCK_OUTPUT.set(Some(output.to_vec()));
    let result = work();
    MOCK_OUTPUT.set(None);
    result
}

/// Returns the value of a collector's option `timeout`, which is ten seconds by default.
pub(crate) fn timeout_or_default(option: Option<PositiveDuration>) -> Duration {
    option.map_or(DEFAULT_TIMEOUT, |timeout| timeout.0)
}

/// A program that a collector runs, such as `smartctl`.
#[derive(Clone)]
pub(crate) struct ExternalProgram {
    /// The program's path, or a name to look up in `PATH`.
    path: String,
    /// The time after which a run is killed.
    timeout: Duration,
    /// True if the program is run through `sudo -n`.
    uses_sudo: bool,
}

impl ExternalProgram {
    pub(crate) fn new(path: &str, timeout: Duration) -> Self {
        Self { path: path.to_owned(), timeout, uses_sudo: false }
    }

    /// Replaces the program's path by the one in the collector's options, if they have one.
    pub(crate) fn with_configured_path(self, option: NonEmpty<String>) -> Self {
        Self { path: option.0.unwrap_or(self.path), ..self }
    }

    pub(crate) fn with_sudo(self, uses_sudo: bool) -> Self {
        Self { uses_sudo, ..self }
    }

    /// Runs the program with `input` on its stdin. A program that ends by itself gives `Ok`, whatever its exit code.
    pub(crate) fn run(
        &self,
        arguments: &[impl AsRef<OsStr>],
        input: &str,
    ) -> Result<ExternalProgramOutput, CollectError> {
        if let Some(stdout) = MOCK_OUTPUT.with_borrow(Clone::clone) {
            return Ok(ExternalProgramOutput { stdout, exit_code: Some(0), status: Ok(()) });
        }

        let executable = if self.uses_sudo { "sudo" } else { &self.path };
        let mut command = Command::new(executable);
        if self.uses_sudo {
            command.args(["-n", &self.path]);
        }
        command.args(arguments);

        let limits = CommandLimits { time: self.timeout, output: MAX_OUTPUT_BYTES };
        let finished = match run_command(command, input.as_bytes(), limits) {
            Ok(finished) => finished,
            Err(CommandError::Io(error)) if error.kind() == ErrorKind::NotFound => {
                return Err(CollectError::about(executable, "there is no such program"));
            }
            Err(error) => return Err(self.error(error)),
        };

        let status = if finished.status.success() {
            Ok(())
        } else {
            Err(self.error(format_args!("{}: {:.200?}", finished.status, finished.stderr)))
        };
        Ok(ExternalProgramOutput { stdout: finished.stdout, exit_code: finished.status.code(), status })
    }

    /// Works like [`Self::run`], but an exit code other than 0 is an error too.
    pub(crate) fn run_checked(
        &self,
        arguments: &[impl AsRef<OsStr>],
        input: &str,
    ) -> Result<ExternalProgramOutput, CollectError> {
        let output = self.run(arguments, input)?;
        output.status.clone()?;
        Ok(output)
    }

    /// Returns an error about this program. The error leaves out the arguments, which may hold secrets.
    pub(crate) fn error(&self, cause: impl Display) -> CollectError {
        CollectError::about(&self.path, cause)
    }
}

/// The output and exit status of a program that has ended within its limits.
pub(crate) struct ExternalProgramOutput {
    pub(crate) stdout: Vec<u8>,
    /// The exit code, or `None` if a signal ended the program.
    pub(crate) exit_code: Option<i32>,
    /// `Ok` if the exit code is 0, and otherwise an error that quotes the start of stderr.
    pub(crate) status: Result<(), CollectError>,
}

impl ExternalProgramOutput {
    /// Returns stdout as text, with invalid UTF-8 replaced.
    pub(crate) fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.stdout)
    }
}
