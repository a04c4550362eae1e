//! Finding and running compilers.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

/// Where Debian has the C library for WASI.
pub(crate) const WASI_LIBC: &str = "/usr/lib/wasm32-wasi";

/// The newest `NAME-VERSION` on the path, as Debian names LLVM's tools, or else `NAME`.
pub(crate) fn find_llvm_tool(name: &str) -> Option<PathBuf> {
    (14..40).rev().find_map(|version| find(&format!("{name}-{version}"))).or_else(|| find(name))
}

pub(crate) fn find(name: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH")?).map(|folder| folder.join(name)).find(|path| path.is_file())
}

/// What a command prints, if it works.
pub(crate) fn ask(command: &mut Command) -> Option<String> {
    let output =
        command.stdin(Stdio::null()).stderr(Stdio::null()).output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// Runs one step, with a spinner on a terminal and a line otherwise, and passes on what it says.
pub(crate) fn run(step: &str, command: &mut Command) -> Result<()> {
    let spinner = ProgressBar::new_spinner()
        .with_style(ProgressStyle::with_template("{spinner} {msg} {elapsed}")?)
        .with_message(step.to_owned());
    if spinner.is_hidden() {
        eprintln!("{step}");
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

/// A folder in the user's cache for exactly these packages. `install` fills it if nobody has.
pub(crate) fn cached(packages: &[&str], install: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let cache = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = cache
        .or_else(|| Some(std::env::home_dir()?.join(".cache")))
        .context("set HOME or XDG_CACHE_HOME, for the build tools")?;
    let folder = cache
        .join("ccrt/tools")
        .join(packages.join("+").replace(|c: char| !c.is_ascii_alphanumeric() && !".+".contains(c), "-"));
    std::fs::create_dir_all(&folder).with_context(|| format!("can't make {}", folder.display()))?;
    let lock = File::create(folder.join("lock"))?;
    let complete = folder.join("complete");
    lock.lock()?;
    if !complete.exists() {
        install(&folder)?;
        File::create(complete)?;
    }
    Ok(folder)
}
