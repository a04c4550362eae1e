//! Runs the repository's development tasks. `cargo xtask` without arguments lists them.

mod builtin;
mod commands;
mod fuzz;
mod layers;
mod licences;
mod metadata;
mod package;
mod paths;
mod python_extension;
mod script_lint;
mod sdk_lint;
mod setup;
mod source_digest;
mod test_failures;

use std::process::{Command, ExitCode};

use anyhow::{Result, bail};
use ccrt_devkit::GuestLanguage;

use crate::commands::{cargo, run};
use crate::paths::{repository_root, target_directory, workspaces};

const USAGE: &str = "usage: cargo xtask COMMAND
  test [ARGS]  install what the tests need, and run them all; ARGS go to cargo test
  soak [N [S]] run the soak for N rounds (200), with the seed S (the time)
  ceilings     fill the largest limits, with an optimised build and up to 6 GiB of memory
  lint         the dependencies' direction and licences, and each language's formatter, linter and type checker
  package      build a .deb, an .rpm and a tarball in target/packages; see package --help
  guests       rebuild the built-in guests' components and the Python SDK's extension, and build the examples
  bench [NAME] run the benchmarks, or some
  fuzz [NAME]  run the fuzz targets, or some; options such as -max_total_time=60 go to libFuzzer";

fn main() -> ExitCode {
    match run_task() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // A backtrace would push the failed step's own output off the screen, so none is printed.
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Runs the task that the command line names.
fn run_task() -> Result<()> {
    if std::env::var_os(fuzz::RUSTC_WRAPPER_MARKER).is_some() {
        return fuzz::run_as_rustc_wrapper();
    }

    let words: Vec<String> = std::env::args().skip(1).collect();
    let Some((task, arguments)) = words.split_first() else { bail!(USAGE) };
    match task.as_str() {
        "test" => test(arguments),
        "soak" if arguments.len() <= 2 => soak(arguments),
        "ceilings" if arguments.is_empty() => ceilings(),
        "lint" if arguments.is_empty() => lint(),
        "package" => package::package(arguments),
        "guests" if arguments.is_empty() => guests(),
        "bench" => bench(arguments),
        "fuzz" => fuzz::fuzz(arguments),
        _ => bail!(USAGE),
    }
}

/// Installs what the tests need, and runs the tests of both workspaces.
fn test(arguments: &[String]) -> Result<()> {
    setup::install_toolchains(&GuestLanguage::ALL)?;
    setup::install_test_programs()?;
    builtin::check_up_to_date()?;
    python_extension::check_up_to_date()?;

    for workspace in workspaces() {
        let mut command = cargo(&workspace);
        command.args(["test", "--workspace", "--locked", "--no-fail-fast"]).args(arguments);
        test_failures::run_tests(&mut command)?;
    }
    Ok(())
}

/// Runs the soak test. The optional arguments are the number of rounds and the seed.
fn soak(arguments: &[String]) -> Result<()> {
    setup::install_toolchains(&[GuestLanguage::Rust])?;
    setup::install_test_programs()?;

    let now = std::time::UNIX_EPOCH.elapsed()?.as_secs().to_string();
    let rounds = arguments.first().map_or("200", String::as_str);
    let seed = arguments.get(1).unwrap_or(&now);

    let mut command = cargo(&repository_root());
    command.env("CCRT_SOAK_ROUNDS", rounds).env("CCRT_SOAK_SEED", seed);
    run(command.args(["test", "--workspace", "--locked", "--test", "end_to_end", "--", "soak::", "--nocapture"]))
}

/// Runs the ignored end-to-end tests that fill the largest limits, one at a time.
fn ceilings() -> Result<()> {
    let mut command = cargo(&repository_root());
    command.args(["test", "--release", "--workspace", "--locked", "--test", "end_to_end"]);
    run(command.args(["--", "--ignored", "--skip=packages::", "--nocapture", "--test-threads=1"]))
}

/// Runs every static check, and stops at the first that fails.
fn lint() -> Result<()> {
    layers::check()?;
    licences::audit()?;

    for workspace in workspaces() {
        run(cargo(&workspace).args(["fmt", "--all", "--check"]))?;

        let mut clippy = cargo(&workspace);
        clippy.args(["clippy", "--workspace", "--locked", "--all-targets", "--all-features"]);
        run(clippy.args(["--", "--deny", "warnings"]))?;
    }
    // The slim build is checked by itself, because it then gets fewer of its dependencies' features.
    run(cargo(&repository_root()).args(["clippy", "--locked", "--no-default-features", "--", "--deny", "warnings"]))?;

    setup::install_toolchains(&GuestLanguage::ALL)?;
    script_lint::lint()?;
    for language in GuestLanguage::ALL {
        sdk_lint::lint(language)?;
    }
    Ok(())
}

/// Rebuilds the built-in guests and the examples, and the Python SDK's extension if its sources have changed.
fn guests() -> Result<()> {
    python_extension::rebuild_if_stale()?;
    setup::install_toolchains(&[GuestLanguage::Rust])?;
    builtin::rebuild()
}

/// Runs the named benchmarks with an optimised build, or all benchmarks if `names` is empty.
fn bench(names: &[String]) -> Result<()> {
    run(cargo(&repository_root()).args(["build", "--release", "--workspace"]))?;

    let mut benchmarks = Command::new(target_directory().join("release/ccrt-benches"));
    run(benchmarks.args(names).env("CARGO_TARGET_DIR", repository_root().join("guests/target")))
}
