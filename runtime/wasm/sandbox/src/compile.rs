//! Compiles modules in a child process, so that the daemon never holds the compiler's memory.
//!
//! The child is this same program. It reads a component from stdin, writes native code to stdout, and explains a
//! failure on stderr.

use std::io::{self, Read, Write};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use ccrt_system::{CommandLimits, run_command};
use rustix::process::{Resource, Rlimit};
use wasmtime::{Config, Engine};

use crate::LoadError;
use crate::log::printable;

/// The command-line argument on which a program must call [`serve_compilation`].
pub const COMPILE_COMMAND: &str = "compile-module";

const CHILD_LIMITS: CommandLimits = CommandLimits { time: Duration::from_secs(600), output: 1 << 30 };
const CHILD_MAX_MEMORY_BYTES: u64 = 4 << 30;

// The node's other cores belong to jobs, and jobs and collection come before compiling.
const CHILD_MAX_THREADS: usize = 4;
const CHILD_NICENESS: i32 = 5;

/// The child's exit code if the module is to blame.
const EXIT_INVALID_MODULE: u8 = 1;

/// The child's exit code after any other error.
const EXIT_OTHER_ERROR: u8 = 2;

/// The reason why the child process has produced no code. It chooses the exit code, from which the parent learns
/// whether the module is to blame.
enum CompilationError {
    InvalidModule(wasmtime::Error),
    Other(wasmtime::Error),
}

impl From<io::Error> for CompilationError {
    fn from(error: io::Error) -> Self {
        Self::Other(error.into())
    }
}

/// Returns a wasmtime engine. The parent and the child must both use this, because code runs only on an engine with
/// the settings that it was compiled for.
pub(crate) fn new_engine() -> wasmtime::Result<Engine> {
    let max_backtrace_frames = std::num::NonZeroUsize::new(40);
    Engine::new(Config::new().epoch_interruption(true).wasm_backtrace_max_frames(max_backtrace_frames))
}

/// Does the child process's work: compiles the component on stdin to stdout. Returns the exit code for the process.
pub fn serve_compilation() -> u8 {
    let (exit_code, error) = match compile_stdin_to_stdout() {
        Ok(()) => return 0,
        Err(CompilationError::InvalidModule(error)) => (EXIT_INVALID_MODULE, error),
        Err(CompilationError::Other(error)) => (EXIT_OTHER_ERROR, error),
    };
    eprintln!("{error:#}");
    exit_code
}

fn compile_stdin_to_stdout() -> Result<(), CompilationError> {
    // If this fails, the compiler merely competes with jobs on equal terms.
    let _ = rustix::process::nice(CHILD_NICENESS);
    limit_own_memory()?;

    let mut wasm = Vec::new();
    io::stdin().read_to_end(&mut wasm)?;
    let engine = new_engine().map_err(CompilationError::Other)?;
    let code = engine.precompile_component(&wasm).map_err(CompilationError::InvalidModule)?;

    io::stdout().write_all(&code)?;
    io::stdout().flush()?;
    Ok(())
}

/// Lowers this process's limit on memory to [`CHILD_MAX_MEMORY_BYTES`], unless it is lower already.
fn limit_own_memory() -> io::Result<()> {
    let inherited = rustix::process::getrlimit(Resource::Data);
    let bytes = inherited.current.unwrap_or(u64::MAX).min(CHILD_MAX_MEMORY_BYTES);
    rustix::process::setrlimit(Resource::Data, Rlimit { current: Some(bytes), ..inherited })?;
    Ok(())
}

/// Runs `program` as the child process that compiles `wasm`, and returns the native code.
pub(crate) fn compile_in_child(program: &Path, wasm: &[u8]) -> Result<Vec<u8>, LoadError> {
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(CHILD_MAX_THREADS));
    let mut command = Command::new(program);
    command.arg(COMPILE_COMMAND).env("RAYON_NUM_THREADS", threads.to_string());
    let finished = run_command(command, wasm, CHILD_LIMITS).map_err(|error| LoadError::Compiler(error.to_string()))?;

    let stderr = printable(&finished.stderr);
    match finished.status.code() {
        Some(0) => Ok(finished.stdout),
        Some(code) if code == i32::from(EXIT_INVALID_MODULE) => Err(LoadError::Invalid(stderr)),
        _ => Err(LoadError::Compiler(format!("{}: {stderr}", finished.status))),
    }
}
