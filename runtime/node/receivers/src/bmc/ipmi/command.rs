//! Runs `ipmi-sensors`, with a configuration file on its standard input that keeps the login off the command line.
//!
//! The program is part of FreeIPMI, and reads the sensors of a BMC (a node's baseboard management controller).

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use ccrt_network::{Secret, excerpt};
use ccrt_system::{CommandLimits, run_command};
use schemars::JsonSchema;
use serde::Deserialize;

use super::cli_options::IpmiCliOptions;

const PROGRAM: &str = "ipmi-sensors";
const DEFAULT_CONFIG_FILE: &str = "/etc/freeipmi/freeipmi.conf";

/// The most bytes that are read of the program's output, and of the site's configuration file.
const MAX_BYTES: usize = 1 << 20;

const FIXED_ARGUMENTS: [&str; 10] = [
    "--config-file=/dev/stdin",
    "--quiet-cache",
    "--sdr-cache-recreate",
    "--always-prefix",
    "--comma-separated-output",
    "--no-header-output",
    "--non-abbreviated-units",
    "--ignore-not-available-sensors",
    "--ignore-unrecognized-events",
    "--interpret-oem-data",
];

/// The version of IPMI over the network that a BMC speaks.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename = "driver type")]
#[schemars(rename = "IpmiDriver")]
pub(super) enum IpmiDriver {
    /// IPMI 1.5.
    #[serde(rename = "LAN")]
    Lan,
    /// IPMI 2.0.
    #[serde(rename = "LAN_2_0")]
    Lan2,
}

impl IpmiDriver {
    fn as_argument(self) -> &'static str {
        match self {
            Self::Lan => "--driver-type=LAN",
            Self::Lan2 => "--driver-type=LAN_2_0",
        }
    }
}

/// Looks for `ipmi-sensors` on the `PATH`, and in `/usr/sbin`, which only root has on its `PATH`.
///
/// If the program isn't found, its bare name is returned, so that each poll reports the failure.
pub(super) fn find_program() -> PathBuf {
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    for folder in std::env::split_paths(&search_path).chain(["/usr/sbin".into()]) {
        let program = folder.join(PROGRAM);
        if program.is_file() {
            return program;
        }
    }
    PROGRAM.into()
}

/// The outcome of one run of `ipmi-sensors`.
pub(super) struct IpmiSensorsOutput {
    /// The program's standard output, which may be of use even if the program has then failed.
    pub(super) stdout: Vec<u8>,
    /// `Ok` if the program has succeeded, or else the reason, with the password and the key removed.
    pub(super) result: Result<(), String>,
}

/// The program, login and options with which `ipmi-sensors` is run for one group of hosts.
pub(super) struct IpmiSensorsCommand {
    pub(super) program: PathBuf,
    /// The time after which the program is killed.
    pub(super) timeout: Duration,
    pub(super) driver: IpmiDriver,
    pub(super) username: String,
    pub(super) password: Secret,
    /// The BMC's key, which IPMI calls K_g. `None` keeps any key in FreeIPMI's own configuration file.
    pub(super) bmc_key: Option<Secret>,
    pub(super) cli_options: IpmiCliOptions,
}

impl IpmiSensorsCommand {
    /// Reads the sensors of the BMC at `address`. This blocks until the program has ended.
    pub(super) fn run(&self, address: &str) -> IpmiSensorsOutput {
        match self.try_run(address) {
            Ok(output) => output,
            Err(reason) => IpmiSensorsOutput { stdout: Vec::new(), result: Err(reason) },
        }
    }

    /// Runs the program. The error means that it hasn't run to its end, so that there is no output.
    fn try_run(&self, address: &str) -> Result<IpmiSensorsOutput, String> {
        let password = self.password.reveal();
        let bmc_key = self.bmc_key.as_ref().map(Secret::reveal).unwrap_or_default();
        let config = self.config_with_login(&password, &bmc_key)?;

        let mut command = Command::new(&self.program);
        command.args(FIXED_ARGUMENTS).args(&self.cli_options.arguments);
        command.arg(self.driver.as_argument()).arg(format!("--hostname={address}"));
        let limits = CommandLimits { time: self.timeout, output: MAX_BYTES };
        let finished = run_command(command, config.as_bytes(), limits)
            .map_err(|error| format!("{}: {error}", self.program.display()))?;
        if finished.status.success() {
            return Ok(IpmiSensorsOutput { stdout: finished.stdout, result: Ok(()) });
        }

        let mut stderr = finished.stderr;
        for secret in [&password, &bmc_key] {
            if !secret.is_empty() {
                stderr = stderr.replace(secret, "(secret)");
            }
        }
        let reason = format!("{PROGRAM}: {}; {}", finished.status, excerpt(stderr.as_bytes()));
        Ok(IpmiSensorsOutput { stdout: finished.stdout, result: Err(reason) })
    }

    /// Returns the site's configuration of FreeIPMI, with the receiver's login in place of the site's.
    ///
    /// The site's `k_g` stays if `bmc_key` is empty.
    fn config_with_login(&self, password: &str, bmc_key: &str) -> Result<String, String> {
        let site_config = match &self.cli_options.config_file {
            Some(file) => read_config_file(file).map_err(|error| format!("can't read {}: {error}", file.display()))?,
            None => read_config_file(Path::new(DEFAULT_CONFIG_FILE)).unwrap_or_default(),
        };
        let mut login = vec![("username", self.username.as_str()), ("password", password)];
        if !bmc_key.is_empty() {
            login.push(("k_g", bmc_key));
        }

        let mut lines = Vec::new();
        for line in site_config.lines() {
            let setting = line.split_whitespace().next().unwrap_or_default();
            let is_replaced = login.iter().any(|(name, _)| name.eq_ignore_ascii_case(setting));
            if !is_replaced {
                lines.push(line.to_owned());
            }
        }
        for (name, value) in login {
            if !value.is_empty() {
                lines.push(format_setting(name, value)?);
            }
        }
        Ok(lines.join("\n") + "\n")
    }
}

/// Returns one line of FreeIPMI's configuration file, with the value quoted and escaped.
fn format_setting(name: &str, value: &str) -> Result<String, String> {
    if value.contains(char::is_control) {
        return Err(format!("the {name} holds a control character"));
    }
    let escaped = value.replace('\\', r"\\").replace('"', r#"\""#).replace('#', r"\#");
    Ok(format!("{name} \"{escaped}\""))
}

fn read_config_file(file: &Path) -> io::Result<String> {
    io::read_to_string(File::open(file)?.take(MAX_BYTES as u64))
}
