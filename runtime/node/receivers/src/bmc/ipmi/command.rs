//! The command line of `ipmi-sensors`, and the configuration file that keeps the login off it.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_network::{Secret, excerpt};
use ccrt_system::{CommandLimits, run_command};

const PROGRAM: &str = "ipmi-sensors";
const SITE_FILE: &str = "/etc/freeipmi/freeipmi.conf";
const MAX_BYTES: usize = 1 << 20;

const FIXED_OPTIONS: [&str; 10] = [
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

const CHANGES_COLUMNS: &str = "it changes the form of the output";

/// The options that `cli_options` may not hold: their letters, their names, and why.
const RESERVED: [(&str, &str, &str); 12] = [
    ("u", "username", r#"set "username" instead"#),
    ("pP", "password-prompt", r#"set "password" instead"#),
    ("kK", "k-g-prompt", r#"set "k_g" instead"#),
    ("h", "hostname", r#"set "host_list" and "endpoint" instead"#),
    ("D", "driver-type", r#"set "driver_type" instead"#),
    ("F", "fanout", r#"set "fanout" instead"#),
    ("", "debug", "it prints the login"),
    ("v", "verbose", CHANGES_COLUMNS),
    ("q", "quiet-readings", CHANGES_COLUMNS),
    ("", "no-sensor-type-output", CHANGES_COLUMNS),
    ("", "output-sensor-state", CHANGES_COLUMNS),
    ("", "legacy-output", CHANGES_COLUMNS),
];

/// Looks in `/usr/sbin` too, which only root has on its `PATH`.
pub(super) fn find_program() -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin".into()]);
    folders.map(|folder| folder.join(PROGRAM)).find(|file| file.is_file()).unwrap_or_else(|| PROGRAM.into())
}

/// `cli_options`.
#[derive(Default)]
pub(super) struct ExtraOptions {
    arguments: Vec<String>,
    /// From `--config-file`, which the program takes only once.
    site_file: Option<PathBuf>,
}

impl ExtraOptions {
    pub(super) fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let mut extra = Self::default();
        let mut nodes = options.or_default::<Vec<ConfigNode>>("cli_options")?.into_iter();
        while let Some(node) = nodes.next() {
            let argument: String = node.get()?;
            if let Some(reason) = objection_to(&argument) {
                // Without the excerpt of the file, which may show a password.
                let problem = node.problem(format!("this option can't be used here; {reason}")).to_string();
                return Err(ConfigError::new(problem.lines().next().unwrap_or_default()));
            } else if let Some(file) = argument.strip_prefix("--config-file=") {
                extra.site_file = Some(file.into());
            } else if argument == "--config-file" {
                extra.site_file = Some(nodes.next().ok_or_else(|| node.problem("a file must follow"))?.get()?);
            } else {
                extra.arguments.push(argument);
            }
        }
        Ok(extra)
    }
}

/// As for the program, a long option may be cut short, and short ones may be joined.
fn objection_to(argument: &str) -> Option<&'static str> {
    let option = argument.strip_prefix('-')?;
    let reserved = match option.strip_prefix('-') {
        Some(long) => RESERVED.iter().find(|reserved| reserved.1.starts_with(long.split('=').next().unwrap_or(long))),
        None => {
            let letter = option.chars().find(|&flag| !"bBCEiL".contains(flag))?;
            RESERVED.iter().find(|reserved| reserved.0.contains(letter))
        }
    };
    reserved.map(|reserved| reserved.2)
}

/// How the program is run for one group of hosts.
pub(super) struct Invocation {
    pub(super) program: PathBuf,
    pub(super) timeout: Duration,
    pub(super) driver: &'static str,
    pub(super) username: String,
    pub(super) password: Secret,
    /// The BMC's key, K_g.
    pub(super) key: Option<Secret>,
    pub(super) extra: ExtraOptions,
}

impl Invocation {
    /// What the program printed, which may be of use even if it then failed. This blocks.
    pub(super) fn run(&self, address: &str) -> (Vec<u8>, Result<(), String>) {
        let secrets = [self.password.reveal(), self.key.as_ref().map(Secret::reveal).unwrap_or_default()];
        let mut command = Command::new(&self.program);
        command.args(FIXED_OPTIONS).args(&self.extra.arguments);
        command.arg(format!("--driver-type={}", self.driver)).arg(format!("--hostname={address}"));
        let finished = self.configuration(&secrets).and_then(|file| {
            run_command(command, file.as_bytes(), CommandLimits { time: self.timeout, output: MAX_BYTES })
                .map_err(|error| format!("{}: {error}", self.program.display()))
        });
        match finished {
            Ok(finished) if finished.status.success() => (finished.stdout, Ok(())),
            Ok(finished) => {
                let secrets = secrets.iter().filter(|secret| !secret.is_empty());
                let complaint = secrets.fold(finished.stderr, |text, secret| text.replace(secret, "(secret)"));
                (finished.stdout, Err(format!("{PROGRAM}: {}; {}", finished.status, excerpt(complaint.as_bytes()))))
            }
            Err(failure) => (Vec::new(), Err(failure)),
        }
    }

    /// The site's configuration file, which ours stands in for, with our login in place of its own.
    fn configuration(&self, [password, key]: &[String; 2]) -> Result<String, String> {
        let site = match &self.extra.site_file {
            Some(file) => read_text(file).map_err(|error| format!("can't read {}: {error}", file.display()))?,
            None => read_text(Path::new(SITE_FILE)).unwrap_or_default(),
        };
        let login = [("username", &self.username), ("password", password), ("k_g", key)];
        let login = login.iter().filter(|(name, value)| *name != "k_g" || !value.is_empty());
        let is_replaced = |line: &str| {
            let name = line.split_whitespace().next().unwrap_or_default();
            login.clone().any(|setting| setting.0.eq_ignore_ascii_case(name))
        };
        let mut lines: Vec<_> = site.lines().filter(|line| !is_replaced(line)).map(String::from).collect();
        for (name, value) in login.clone().filter(|(_, value)| !value.is_empty()) {
            if value.contains(char::is_control) {
                return Err(format!("the {name} holds a control character"));
            }
            let escaped = value.replace('\\', r"\\").replace('"', r#"\""#).replace('#', r"\#");
            lines.push(format!("{name} \"{escaped}\""));
        }
        Ok(lines.join("\n") + "\n")
    }
}

fn read_text(file: &Path) -> std::io::Result<String> {
    std::io::read_to_string(std::fs::File::open(file)?.take(MAX_BYTES as u64))
}
