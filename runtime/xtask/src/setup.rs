//! Installs what the tests need.

use std::ffi::OsString;
use std::process::Command;

use anyhow::{Result, ensure};
use ccrt_devkit::GuestLanguage;

/// The programs that tests start, and Debian's package of each.
const SERVERS: &[(&str, &str)] = &[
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

/// `PATH`, with the folders where Debian puts servers.
pub(crate) fn search_path() -> OsString {
    let mut path = std::env::var_os("PATH").unwrap_or_default();
    path.push(":/usr/sbin:/sbin");
    path
}

/// Installs the servers that are missing. Elsewhere than on Debian, says which they are.
pub(crate) fn install_servers() -> Result<()> {
    let is_present = |program: &str| std::env::split_paths(&search_path()).any(|folder| folder.join(program).is_file());
    let missing = || SERVERS.iter().copied().filter(|(program, _)| !is_present(program));
    install_packages(&missing().map(|(_, package)| package).collect::<Vec<_>>());
    let programs: Vec<_> = missing().map(|(program, _)| program).collect();
    ensure!(programs.is_empty(), "the tests need these programs: {}", programs.join(", "));
    Ok(())
}

fn install_packages(packages: &[&str]) {
    if !packages.is_empty() && std::path::Path::new("/etc/debian_version").exists() {
        let install = [&["install", "--yes", "--no-install-recommends"], packages].concat();
        if let Err(error) = apt_get(&["update"]).and_then(|()| apt_get(&install)) {
            eprintln!("{error:#}");
        }
    }
}

/// Installs Debian's packages where something is missing. Elsewhere, says what is.
pub(crate) fn install(languages: &[GuestLanguage]) -> Result<()> {
    let missing = || languages.iter().filter_map(|language| Some((language, language.check_toolchain().err()?)));
    let packages: Vec<_> = missing().flat_map(|(language, _)| language.debian_packages()).copied().collect();
    install_packages(&packages);
    let advice: Vec<_> = missing().map(|(_, advice)| advice.to_string()).collect();
    ensure!(advice.is_empty(), "{}", advice.join("\n"));
    Ok(())
}

/// Starts no service that comes with a package.
fn apt_get(arguments: &[&str]) -> Result<()> {
    let is_root = Command::new("id").arg("-u").output().is_ok_and(|output| output.stdout == b"0\n");
    let mut command = Command::new(if is_root { "env" } else { "sudo" });
    crate::run(
        command.args(["DEBIAN_FRONTEND=noninteractive", "SYSTEMD_OFFLINE=1", "apt-get", "--quiet"]).args(arguments),
    )
}
