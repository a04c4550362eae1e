//! Runs Cargo and other programs, and turns their failures into errors.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::paths::search_path;

/// Returns a Cargo command that runs in `folder`.
pub(crate) fn cargo(folder: &Path) -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(folder).env("PATH", search_path());

    // `cargo run` has set these variables for xtask itself. Build scripts watch them, and would run again.
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            cargo.env_remove(name);
        }
    }
    cargo
}

/// Runs a command with this process's stdout and stderr, and fails unless the command succeeds.
pub(crate) fn run(command: &mut Command) -> Result<()> {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let command_line = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");

    let status = command.status().with_context(|| format!("can't run {command_line}"))?;
    ensure!(status.success(), "failed: {command_line}");
    Ok(())
}

/// Runs a command and returns its stdout. Fails unless the command succeeds.
pub(crate) fn capture_output(command: &mut Command) -> Result<String> {
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("can't run {command:?}"))?;
    ensure!(output.status.success(), "failed: {command:?}");
    Ok(String::from_utf8(output.stdout)?)
}
