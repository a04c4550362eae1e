//! Installs what the tests need.

use std::process::Command;

use anyhow::{Result, ensure};
use ccrt_devkit::Language;

/// Installs Debian's packages where something is missing. Elsewhere, says what is.
pub(crate) fn install(languages: &[Language]) -> Result<()> {
    let missing = || languages.iter().filter_map(|language| Some((language, language.check_toolchain().err()?)));
    let packages: Vec<_> = missing().flat_map(|(language, _)| language.debian_packages()).copied().collect();
    if !packages.is_empty() && std::path::Path::new("/etc/debian_version").exists() {
        let install = [&["install", "--yes", "--no-install-recommends"], &packages[..]].concat();
        if let Err(error) = apt_get(&["update"]).and_then(|()| apt_get(&install)) {
            eprintln!("{error:#}");
        }
    }
    let advice: Vec<_> = missing().map(|(_, advice)| advice.to_string()).collect();
    ensure!(advice.is_empty(), "{}", advice.join("\n"));
    Ok(())
}

fn apt_get(arguments: &[&str]) -> Result<()> {
    let is_root = Command::new("id").arg("-u").output().is_ok_and(|output| output.stdout == b"0\n");
    let mut command = Command::new(if is_root { "env" } else { "sudo" });
    crate::run(command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet"]).args(arguments))
}
