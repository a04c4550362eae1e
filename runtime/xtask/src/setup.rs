//! Installs the toolchains and programs that the tests need, from Debian's packages.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use ccrt_devkit::GuestLanguage;

use crate::commands::run;
use crate::paths::search_path;

/// The programs that tests start, each with the Debian package that provides it.
const TEST_PROGRAMS: &[(&str, &str)] = &[
    ("aiosmtpd", "python3-aiosmtpd"),
    ("bc", "bc"),
    ("chromium", "chromium"),
    ("column", "bsdextrautils"),
    ("cpio", "cpio"),
    ("curl", "curl"),
    ("gmetric", "ganglia-monitor"),
    ("gmond", "ganglia-monitor"),
    ("influxd", "influxdb"),
    ("ipmi-sensors", "freeipmi-tools"),
    ("ipmi_sim", "openipmi"),
    ("java", "default-jre-headless"),
    ("jq", "jq"),
    ("man", "man-db"),
    ("mariadbd", "mariadb-server-core"),
    ("munged", "munge"),
    ("mvn", "maven"),
    ("nats-server", "nats-server"),
    ("prometheus", "prometheus"),
    ("prometheus-alertmanager", "prometheus-alertmanager"),
    ("prometheus-node-exporter", "prometheus-node-exporter"),
    ("rpm2cpio", "rpm"),
    ("sbatch", "slurm-client"),
    ("slapd", "slapd"),
    ("slurmctld", "slurmctld"),
    ("slurmd", "slurmd"),
    ("slurmdbd", "slurmdbd"),
    ("systemd-analyze", "systemd"),
    ("victoria-metrics", "victoria-metrics"),
];

/// Installs the missing [`TEST_PROGRAMS`] on Debian. Fails with the names of any that are still missing.
pub(crate) fn install_test_programs() -> Result<()> {
    let mut packages = Vec::new();
    for &(program, package) in TEST_PROGRAMS {
        if !is_installed(program) {
            packages.push(package);
        }
    }
    try_to_install_packages(&packages);

    let programs = TEST_PROGRAMS.iter().map(|&(program, _)| program);
    let still_missing: Vec<_> = programs.filter(|program| !is_installed(program)).collect();
    ensure!(still_missing.is_empty(), "the tests need these programs: {}", still_missing.join(", "));
    Ok(())
}

fn is_installed(program: &str) -> bool {
    std::env::split_paths(&search_path()).any(|folder| folder.join(program).is_file())
}

/// Installs the missing toolchains of these languages on Debian. Fails with installation advice for any
/// that are still missing.
pub(crate) fn install_toolchains(languages: &[GuestLanguage]) -> Result<()> {
    let mut packages = Vec::new();
    for language in languages {
        if language.check_toolchain().is_err() {
            packages.extend_from_slice(language.debian_packages());
        }
    }
    try_to_install_packages(&packages);

    let mut advice = Vec::new();
    for language in languages {
        if let Err(error) = language.check_toolchain() {
            advice.push(error.to_string());
        }
    }
    ensure!(advice.is_empty(), "{}", advice.join("\n"));
    Ok(())
}

/// Installs Debian packages, and does nothing on other systems. A failure is only printed, because the
/// caller goes on to report what is missing.
fn try_to_install_packages(packages: &[&str]) {
    if packages.is_empty() || !Path::new("/etc/debian_version").exists() {
        return;
    }
    if let Err(error) = install_packages(packages) {
        eprintln!("{error:#}");
    }
}

fn install_packages(packages: &[&str]) -> Result<()> {
    run(apt_get().arg("update"))?;
    run(apt_get().args(["install", "--yes", "--no-install-recommends"]).args(packages))
}

/// Returns an `apt-get` command that runs as root, and that doesn't start the services it installs.
fn apt_get() -> Command {
    let is_root = Command::new("id").arg("-u").output().is_ok_and(|output| output.stdout == b"0\n");
    let mut command = Command::new(if is_root { "env" } else { "sudo" });
    command.args(["DEBIAN_FRONTEND=noninteractive", "SYSTEMD_OFFLINE=1", "apt-get", "--quiet"]);
    command
}
