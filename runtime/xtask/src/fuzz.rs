//! Runs the targets in `tests/fuzz` under libFuzzer, with the stable compiler.
//!
//! Only the crates with parsers are instrumented for coverage. To add the coverage flags to just those
//! crates, xtask makes itself Cargo's `RUSTC_WRAPPER`.

use std::ffi::OsString;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ccrt_devkit::GuestLanguage;

use crate::commands::{cargo, run};
use crate::paths::{repository_root, target_directory};
use crate::setup;

/// The crates with parsers, without the prefix `ccrt-`. All other crates, such as wasmtime, are shared
/// with the release build.
const INSTRUMENTED_CRATES: [&str; 9] =
    ["collectors", "config", "expr", "message", "receivers", "sandbox", "slurm", "store", "wal"];

const COVERAGE_FLAGS: [&str; 5] = [
    "-Cpasses=sancov-module",
    "-Cllvm-args=-sanitizer-coverage-level=4",
    "-Cllvm-args=-sanitizer-coverage-inline-8bit-counters",
    "-Cllvm-args=-sanitizer-coverage-pc-table",
    "-Cllvm-args=-sanitizer-coverage-trace-compares",
];

/// The options for libFuzzer. The command line can override each of them.
const DEFAULT_OPTIONS: [&str; 5] =
    ["-max_total_time=120", "-max_len=2048", "-timeout=10", "-print_funcs=0", "-print_final_stats=1"];

/// The environment variable that tells xtask that Cargo has started it as the compiler's wrapper.
pub(crate) const RUSTC_WRAPPER_MARKER: &str = "CCRT_XTASK_AS_COMPILER";

/// Runs fuzz targets one after another. Arguments that start with a dash go to libFuzzer, and the other
/// arguments name targets. Without a name, every target runs.
pub(crate) fn fuzz(arguments: &[String]) -> Result<()> {
    let (options, mut targets): (Vec<_>, Vec<_>) = arguments.iter().cloned().partition(|word| word.starts_with('-'));
    if targets.is_empty() {
        targets = all_targets()?;
    }
    for target in &targets {
        ensure!(cases_folder().join(target).is_dir(), "there is no target {target} in {}", cases_folder().display());
        fs::create_dir_all(work_folder().join(target))?;
    }
    build_fuzzer()?;

    let mut failed_targets = Vec::new();
    for target in targets {
        println!("## {target}");
        let mut fuzzer = fuzzer_command(&target, &options)?;
        if run(&mut fuzzer).is_err() {
            failed_targets.push(target);
        }
    }
    ensure!(
        failed_targets.is_empty(),
        "these have failed, and have saved their input among their cases: {}",
        failed_targets.join(", ")
    );
    Ok(())
}

/// Returns the folder with the committed inputs. It has a subfolder for each target.
fn cases_folder() -> PathBuf {
    repository_root().join("tests/fuzz/cases")
}

/// Returns the folder for the inputs that libFuzzer discovers. It has a subfolder for each target.
fn work_folder() -> PathBuf {
    target_directory().join("fuzz")
}

fn all_targets() -> Result<Vec<String>> {
    let mut targets = Vec::new();
    for entry in cases_folder().read_dir()? {
        targets.push(entry?.file_name().to_string_lossy().into_owned());
    }
    targets.sort();
    Ok(targets)
}

/// Returns the command that fuzzes one target, and saves a failing input among the target's cases.
fn fuzzer_command(target: &str, options: &[String]) -> Result<Command> {
    let cases = cases_folder().join(target);
    let mut fuzzer = Command::new(target_directory().join("release/fuzz"));
    fuzzer.env("CCRT_FUZZ_TARGET", target);
    fuzzer.args(DEFAULT_OPTIONS).args(options);
    fuzzer.arg(work_folder().join(target)).arg(&cases);
    fuzzer.arg(format!("-artifact_prefix={}/", cases.display()));

    // Some targets write files for each input, which is faster in memory.
    if Path::new("/dev/shm").is_dir() {
        fuzzer.env("TMPDIR", "/dev/shm");
    }
    if target == "guest_output" {
        fuzzer.env("CCRT_FUZZ_PUPPET", build_puppet_guest()?);
    }
    Ok(fuzzer)
}

/// Builds the binary with all fuzz targets. Debug assertions mark the crates to instrument, and also
/// keep their artifacts apart from those of the release build.
fn build_fuzzer() -> Result<()> {
    let mut command = cargo(&repository_root());
    command.args(["build", "--release", "--workspace", "--bin", "fuzz", "--features", "ccrt-fuzz/engine"]);
    for name in INSTRUMENTED_CRATES {
        for setting in ["debug-assertions=true", "overflow-checks=true", "opt-level=1"] {
            command.arg(format!("--config=profile.release.package.ccrt-{name}.{setting}"));
        }
    }
    run(command.env("RUSTC_WRAPPER", std::env::current_exe()?).env(RUSTC_WRAPPER_MARKER, "1"))
}

/// Replaces this process by the compiler that its arguments name, with coverage flags if the crate has
/// debug assertions. Returns only if the compiler can't be started.
pub(crate) fn run_as_rustc_wrapper() -> Result<()> {
    let words: Vec<OsString> = std::env::args_os().skip(1).collect();
    let (program, arguments) = words.split_first().context("expected the compiler's command line")?;

    let mut compiler = Command::new(program);
    compiler.args(arguments);
    if arguments.iter().any(|argument| argument == "debug-assertions=on") {
        compiler.args(COVERAGE_FLAGS);
    }
    Err(compiler.exec().into())
}

/// Builds `puppet`, the WebAssembly module that returns whatever the target `guest_output` tells it to. Returns the
/// component's path.
fn build_puppet_guest() -> Result<PathBuf> {
    setup::install_toolchains(&[GuestLanguage::Rust])?;
    let guests = repository_root().join("guests");
    let (_name, component) = ccrt_devkit::rust::build(&guests, &["puppet"], &guests.join("target"))?.remove(0);

    let path = work_folder().join("puppet.wasm");
    fs::write(&path, component)?;
    Ok(path)
}
