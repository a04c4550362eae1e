//! Installs what the tests need.

use std::process::Command;

use anyhow::{Context, Result};

/// Installs Debian's packages where something is missing. Elsewhere, says what is.
pub(crate) fn install() -> Result<()> {
    let Err(advice) = ccrt_devkit::rust::check_toolchain() else { return Ok(()) };
    if !std::path::Path::new("/etc/debian_version").exists() {
        return Err(advice);
    }
    apt_get(&["update"])?;
    apt_get(&[&["install", "--yes", "--no-install-recommends"], &ccrt_devkit::rust::DEBIAN_PACKAGES[..]].concat())
        .context(advice)
}

fn apt_get(arguments: &[&str]) -> Result<()> {
    let is_root = Command::new("id").arg("-u").output().is_ok_and(|output| output.stdout == b"0\n");
    let mut command = Command::new(if is_root { "env" } else { "sudo" });
    crate::run(command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet"]).args(arguments))
}
