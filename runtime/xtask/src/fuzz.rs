//! Runs the targets in `tests/fuzz` under libFuzzer, with the stable compiler.

use std::ffi::OsString;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ccrt_devkit::GuestLanguage;

use crate::{cargo, root, run, setup, target};

/// The crates with parsers. All others, such as wasmtime, are shared with the release build.
const INSTRUMENTED: [&str; 9] =
    ["collectors", "config", "expr", "log", "message", "receivers", "sandbox", "slurm", "store"];

const COVERAGE: [&str; 5] = [
    "-Cpasses=sancov-module",
    "-Cllvm-args=-sanitizer-coverage-level=4",
    "-Cllvm-args=-sanitizer-coverage-inline-8bit-counters",
    "-Cllvm-args=-sanitizer-coverage-pc-table",
    "-Cllvm-args=-sanitizer-coverage-trace-compares",
];

/// libFuzzer's options, unless the command line has others.
const DEFAULTS: [&str; 5] =
    ["-max_total_time=120", "-max_len=2048", "-timeout=10", "-print_funcs=0", "-print_final_stats=1"];

/// Is set while Cargo calls this program in the place of the compiler.
pub(crate) const AS_COMPILER: &str = "CCRT_XTASK_AS_COMPILER";

/// Arguments that start with a dash go to libFuzzer, and the others name targets.
pub(crate) fn fuzz(arguments: &[String]) -> Result<()> {
    let (options, mut names): (Vec<_>, Vec<_>) = arguments.iter().cloned().partition(|word| word.starts_with('-'));
    let cases = root().join("tests/fuzz/cases");
    let work = target().join("fuzz");
    if names.is_empty() {
        names =
            cases.read_dir()?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect::<Result<_>>()?;
        names.sort();
    }
    for name in &names {
        ensure!(cases.join(name).is_dir(), "there is no target {name} in {}", cases.display());
        fs::create_dir_all(work.join(name))?;
    }
    build()?;
    let mut failed = Vec::new();
    for name in names {
        println!("## {name}");
        let mut fuzzer = Command::new(target().join("release/fuzz"));
        fuzzer
            .env("CCRT_FUZZ_TARGET", &name)
            .args(DEFAULTS)
            .args(&options)
            .args([&work, &cases].map(|all| all.join(&name)));
        fuzzer.arg(format!("-artifact_prefix={}/", cases.join(&name).display()));
        // Some targets write files for each input.
        fuzzer.envs(Some(("TMPDIR", "/dev/shm")).filter(|(_, folder)| Path::new(folder).is_dir()));
        if name == "guest_output" {
            fuzzer.env("CCRT_FUZZ_PUPPET", build_puppet(&work)?);
        }
        failed.extend(run(&mut fuzzer).is_err().then_some(name));
    }
    ensure!(
        failed.is_empty(),
        "these have failed, and have saved their input among their cases: {}",
        failed.join(", ")
    );
    Ok(())
}

/// Debug assertions mark the crates to instrument, and keep their artifacts apart from the release's.
fn build() -> Result<()> {
    let mut build = cargo(&root());
    build.args(["build", "--release", "--workspace", "--bin", "fuzz", "--features", "ccrt-fuzz/engine"]);
    for name in INSTRUMENTED {
        for setting in ["debug-assertions=true", "overflow-checks=true", "opt-level=1"] {
            build.arg(format!("--config=profile.release.package.ccrt-{name}.{setting}"));
        }
    }
    run(build.env("RUSTC_WRAPPER", std::env::current_exe()?).env(AS_COMPILER, "1"))
}

/// Runs the compiler's command line that this program was given.
pub(crate) fn compile() -> Result<()> {
    let words: Vec<OsString> = std::env::args_os().skip(1).collect();
    let (compiler, arguments) = words.split_first().context("expected the compiler's command line")?;
    let is_marked = arguments.iter().any(|argument| argument == "debug-assertions=on");
    Err(Command::new(compiler).args(arguments).args(COVERAGE.iter().filter(|_| is_marked)).exec().into())
}

fn build_puppet(folder: &Path) -> Result<PathBuf> {
    setup::install(&[GuestLanguage::Rust])?;
    let guests = root().join("guests");
    let path = folder.join("puppet.wasm");
    fs::write(&path, ccrt_devkit::rust::build(&guests, &["puppet"], &guests.join("target"))?.remove(0).1)?;
    Ok(path)
}
