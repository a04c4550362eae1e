//! Finds and runs compilers and other build tools.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

/// The folder where Debian installs the C library for WASI.
pub(crate) const WASI_LIBC: &str = "/usr/lib/wasm32-wasi";

/// Returns the newest `NAME-VERSION` in `PATH`, which is how Debian names LLVM's tools, or else plain `NAME`.
pub(crate) fn find_llvm_tool(name: &str) -> Option<PathBuf> {
    let llvm_versions = 14..40;
    for version in llvm_versions.rev() {
        if let Some(program) = find_program(&format!("{name}-{version}")) {
            return Some(program);
        }
    }
    find_program(name)
}

/// Returns the first file of this name in `PATH`.
pub(crate) fn find_program(name: &str) -> Option<PathBuf> {
    let search_path = std::env::var_os("PATH")?;
    std::env::split_paths(&search_path).map(|folder| folder.join(name)).find(|path| path.is_file())
}

/// Runs a command silently and returns its trimmed output, or `None` if it can't start or fails.
pub(crate) fn capture_output(command: &mut Command) -> Option<String> {
    let output = command.stdin(Stdio::null()).stderr(Stdio::null()).output().ok()?;
    if !output.status.success() {
        return None;
    }
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// Runs one build step, and shows `title` meanwhile: with a spinner on a terminal, and otherwise as a line.
///
/// The command's stderr is passed on. Its stdout is passed on only if it fails.
pub(crate) fn run_step(title: &str, command: &mut Command) -> Result<()> {
    let style = ProgressStyle::with_template("{spinner} {msg} {elapsed}")?;
    let spinner = ProgressBar::new_spinner().with_style(style).with_message(title.to_owned());
    if spinner.is_hidden() {
        eprintln!("{title}");
    }

    spinner.enable_steady_tick(Duration::from_millis(120));
    let output = command.stdin(Stdio::null()).output();
    spinner.finish_and_clear();

    let program = Path::new(command.get_program()).file_name().unwrap_or_default().display();
    let output = output.with_context(|| format!("can't run {program}"))?;
    if !output.status.success() {
        std::io::stderr().write_all(&output.stdout)?;
    }
    std::io::stderr().write_all(&output.stderr)?;
    ensure!(output.status.success(), "{program} failed");
    Ok(())
}
