//! Compiles in a child process, so that the daemon never holds the compiler's memory.

use std::io::{Read, Write};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use ccrt_system::{CommandLimits, run_command};
use rustix::process::{Resource, Rlimit};
use wasmtime::{Config, Engine};

use crate::LoadError;

/// The argument with which a program must call [`serve_compilation`].
pub const COMPILE_COMMAND: &str = "compile-module";

const LIMITS: CommandLimits = CommandLimits { time: Duration::from_secs(600), output: 1 << 30 };
const MAX_MEMORY_BYTES: u64 = 4 << 30;

/// The node's other cores belong to jobs.
const MAX_THREADS: usize = 4;
const NICENESS: i32 = 5;

/// The exit code that blames the module.
const INVALID: i32 = 1;

pub(crate) fn engine() -> wasmtime::Result<Engine> {
    Engine::new(Config::new().epoch_interruption(true).wasm_backtrace_max_frames(40.try_into().ok()))
}

/// The child's side: compiles stdin to stdout, and returns the exit code.
pub fn serve_compilation() -> u8 {
    let limit = rustix::process::getrlimit(Resource::Data);
    let current = Some(limit.current.map_or(MAX_MEMORY_BYTES, |current| current.min(MAX_MEMORY_BYTES)));
    // Collection and jobs come first. Without this it only competes with them.
    let _ = rustix::process::nice(NICENESS);
    let mut wasm = Vec::new();
    let mut prepare = || {
        rustix::process::setrlimit(Resource::Data, Rlimit { current, ..limit })?;
        std::io::stdin().read_to_end(&mut wasm)?;
        engine()
    };
    let (code, error) = match prepare().map(|engine| engine.precompile_component(&wasm)) {
        Ok(Ok(code)) => match std::io::stdout().write_all(&code).and_then(|()| std::io::stdout().flush()) {
            Ok(()) => return 0,
            Err(error) => (2, error.into()),
        },
        Ok(Err(invalid)) => (INVALID as u8, invalid),
        Err(error) => (2, error),
    };
    eprintln!("{error:#}");
    code
}

/// The parent's side. `program` serves the compilation.
pub(crate) fn compile(program: &Path, wasm: &[u8]) -> Result<Vec<u8>, LoadError> {
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
    let mut command = Command::new(program);
    command.arg(COMPILE_COMMAND).env("RAYON_NUM_THREADS", threads.to_string());
    let finished = run_command(command, wasm, LIMITS).map_err(|error| LoadError::Compiler(error.to_string()))?;
    let complaint = crate::log::printable(&finished.stderr);
    match finished.status.code() {
        Some(0) => Ok(finished.stdout),
        Some(INVALID) => Err(LoadError::Invalid(complaint)),
        _ => Err(LoadError::Compiler(format!("{}: {complaint}", finished.status))),
    }
}
