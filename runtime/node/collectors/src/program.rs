//! The programs that collectors run, and the options that go with them.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ffi::OsStr;
use std::io::ErrorKind;
use std::process::Command;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_system::{CommandError, CommandLimits, run_command};

use crate::CollectError;

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
pub(crate) const MAX_BYTES: usize = 16 << 20;

thread_local! {
    static STAND_IN: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) };
}

/// For fuzzing: during `work`, the programs that this thread would run print `output` instead.
#[doc(hidden)]
pub fn with_program_output<T>(output: &[u8], work: impl FnOnce() -> T) -> T {
    STAND_IN.set(Some(output.to_vec()));
    let result = work();
    STAND_IN.set(None);
    result
}

/// Reads `timeout`.
pub(crate) fn timeout(options: &mut ObjectReader<'_>, default: Duration) -> Result<Duration, ConfigError> {
    options.child("timeout").map_or(Ok(default), ConfigNode::positive_duration)
}

#[derive(Clone)]
pub(crate) struct Program {
    path: String,
    timeout: Duration,
    uses_sudo: bool,
}

/// What a program printed before it ended by itself.
pub(crate) struct Output {
    pub(crate) bytes: Vec<u8>,
    pub(crate) code: Option<i32>,
    /// The failure, if the code isn't 0.
    pub(crate) status: Result<(), CollectError>,
}

impl Program {
    pub(crate) fn new(path: &str, timeout: Duration) -> Self {
        Self { path: path.to_owned(), timeout, uses_sudo: false }
    }

    /// Reads `timeout`.
    pub(crate) fn read(options: &mut ObjectReader<'_>, name: &str) -> Result<Self, ConfigError> {
        Ok(Self::new(name, timeout(options, DEFAULT_TIMEOUT)?))
    }

    /// Reads the path under `key`, if there is one.
    pub(crate) fn at(self, options: &mut ObjectReader<'_>, key: &'static str) -> Result<Self, ConfigError> {
        let path = options.optional::<String>(key)?.filter(|path| !path.is_empty());
        Ok(Self { path: path.unwrap_or(self.path), ..self })
    }

    pub(crate) fn with_sudo(self, uses_sudo: bool) -> Self {
        Self { uses_sudo, ..self }
    }

    /// Arguments may hold secrets, so failures name the program alone.
    pub(crate) fn run(&self, arguments: &[impl AsRef<OsStr>], input: &str) -> Result<Output, CollectError> {
        if let Some(bytes) = STAND_IN.with_borrow(Clone::clone) {
            return Ok(Output { bytes, code: Some(0), status: Ok(()) });
        }
        let first = if self.uses_sudo { "sudo" } else { &self.path };
        let mut command = Command::new(first);
        if self.uses_sudo {
            command.args(["-n", &self.path]);
        }
        command.args(arguments);
        match run_command(command, input.as_bytes(), CommandLimits { time: self.timeout, output: MAX_BYTES }) {
            Ok(finished) => {
                let failure = || self.failure(format_args!("{}: {:.200?}", finished.status, finished.stderr));
                let status = if finished.status.success() { Ok(()) } else { Err(failure()) };
                Ok(Output { bytes: finished.stdout, code: finished.status.code(), status })
            }
            Err(CommandError::Io(error)) if error.kind() == ErrorKind::NotFound => {
                Err(CollectError::of(first, "there is no such program"))
            }
            Err(error) => Err(self.failure(error)),
        }
    }

    pub(crate) fn failure(&self, what: impl std::fmt::Display) -> CollectError {
        CollectError::of(&self.path, what)
    }
}

impl Output {
    /// The output, unless the program failed.
    pub(crate) fn complete(self) -> Result<Self, CollectError> {
        self.status.clone().map(|()| self)
    }

    pub(crate) fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.bytes)
    }
}
