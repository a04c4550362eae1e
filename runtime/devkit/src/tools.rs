//! Finding and running compilers.

use std::path::PathBuf;
use std::process::{Command, Stdio};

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
