//! Repository chores: `cargo xtask` lists them.

mod builtin;
mod failures;
mod fuzz;
mod licences;
mod package;
mod script_lint;
mod sdk_lint;
mod setup;

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, bail, ensure};
use ccrt_devkit::GuestLanguage;

const USAGE: &str = "usage: cargo xtask COMMAND
  test [ARGS]  install what the tests need, and run them all; ARGS go to cargo test
  soak [N [S]] run the soak for N rounds (200), with the seed S (the time)
  ceilings     fill the largest limits, with an optimised build and up to 6 GiB of memory
  lint         each language's formatter, linter and type checker, and the dependencies' licences
  package      build a .deb, an .rpm and a tarball in target/packages; see package --help
  guests       rebuild the built-in guests' components, and build the examples
  bench [NAME] run the benchmarks, or some
  fuzz [NAME]  run the fuzz targets, or some; options such as -max_total_time=60 go to libFuzzer";

fn main() -> ExitCode {
    // Without a backtrace, which would push a failed step's own output out of sight.
    chore().inspect_err(|error| eprintln!("error: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn chore() -> Result<()> {
    if std::env::var_os(fuzz::AS_COMPILER).is_some() {
        return fuzz::compile();
    }
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.split_first().map(|(command, rest)| (command.as_str(), rest)) {
        Some(("test", rest)) => test(rest),
        Some(("soak", rest @ ([] | [_] | [_, _]))) => soak(rest),
        Some(("ceilings", [])) => ceilings(),
        Some(("lint", [])) => lint(),
        Some(("package", rest)) => package::package(rest),
        Some(("guests", [])) => setup::install(&[GuestLanguage::Rust]).and_then(|()| builtin::rebuild()),
        Some(("bench", names)) => bench(names),
        Some(("fuzz", arguments)) => fuzz::fuzz(arguments),
        _ => bail!(USAGE),
    }
}

fn test(arguments: &[String]) -> Result<()> {
    setup::install(&GuestLanguage::ALL)?;
    setup::install_servers()?;
    builtin::check_up_to_date()?;
    for workspace in workspaces() {
        failures::run_tests(
            cargo(&workspace).args(["test", "--workspace", "--locked", "--no-fail-fast"]).args(arguments),
        )?;
    }
    Ok(())
}

fn bench(names: &[String]) -> Result<()> {
    run(cargo(&root()).args(["build", "--release", "--workspace"]))?;
    let mut benchmarks = Command::new(target().join("release/ccrt-benches"));
    run(benchmarks.args(names).env("CARGO_TARGET_DIR", root().join("guests/target")))
}

fn soak(arguments: &[String]) -> Result<()> {
    setup::install(&[GuestLanguage::Rust])?;
    setup::install_servers()?;
    let now = std::time::UNIX_EPOCH.elapsed()?.as_secs().to_string();
    let mut test = cargo(&root());
    test.env("CCRT_SOAK_ROUNDS", arguments.first().map_or("200", String::as_str));
    test.env("CCRT_SOAK_SEED", arguments.get(1).unwrap_or(&now));
    run(test.args(["test", "--workspace", "--locked", "--test", "end_to_end", "--", "soak::", "--nocapture"]))
}

fn ceilings() -> Result<()> {
    let build = ["test", "--release", "--workspace", "--locked", "--test", "end_to_end"];
    run(cargo(&root()).args(build).args(["--", "--ignored", "--skip=packages::", "--nocapture", "--test-threads=1"]))
}

fn target() -> PathBuf {
    std::env::var_os("CARGO_TARGET_DIR").map_or(root().join("target"), |folder| root().join(folder))
}

fn lint() -> Result<()> {
    licences::audit()?;
    for workspace in workspaces() {
        run(cargo(&workspace).args(["fmt", "--all", "--check"]))?;
        run(cargo(&workspace).args([
            "clippy",
            "--workspace",
            "--locked",
            "--all-targets",
            "--all-features",
            "--",
            "--deny",
            "warnings",
        ]))?;
    }
    // Alone, the slim build gets fewer of its dependencies' features.
    run(cargo(&root()).args(["clippy", "--locked", "--no-default-features", "--", "--deny", "warnings"]))?;
    setup::install(&GuestLanguage::ALL)?;
    script_lint::lint()?;
    GuestLanguage::ALL.into_iter().try_for_each(sdk_lint::lint)
}

/// Cargo says where it is at run time, so a cached binary works for any checkout.
fn root() -> PathBuf {
    let package = std::env::var_os("CARGO_MANIFEST_DIR").map_or(env!("CARGO_MANIFEST_DIR").into(), PathBuf::from);
    package.ancestors().nth(2).unwrap_or(&package).to_owned()
}

fn workspaces() -> [PathBuf; 2] {
    [root(), root().join("guests")]
}

fn cargo(folder: &Path) -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(folder).env("PATH", setup::search_path());
    // Build scripts watch what `cargo run` set for this program, and would run again.
    let is_ours = |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_ours)) {
        cargo.env_remove(name);
    }
    cargo
}

fn run(command: &mut Command) -> Result<()> {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let shown = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
    ensure!(command.status().with_context(|| format!("can't run {shown}"))?.success(), "failed: {shown}");
    Ok(())
}

/// What a command prints, which must succeed.
fn output(command: &mut Command) -> Result<String> {
    let output = command.stderr(std::process::Stdio::inherit()).output();
    let output = output.with_context(|| format!("can't run {command:?}"))?;
    ensure!(output.status.success(), "failed: {command:?}");
    Ok(String::from_utf8(output.stdout)?)
}
