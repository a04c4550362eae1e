//! Starts the built-in guest for one of Solanum's sources.
//!
//! Solanum is a monitoring daemon that the agent replaces, and *source* is its word for a collector. A *guest* is a
//! running WebAssembly module, and its *grants* are the files, commands and addresses that it may use. A *round* is
//! one call of a collector.
//!
//! The guest reads the source's options. The agent reads only those from which the guest's grants and limits
//! follow, so that an operator needn't write any grants.

use std::time::Duration;

use ccrt_capabilities::{GrantedCommand, Grants};
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, Located, ObjectReader, choose};
use ccrt_pipeline::{BuiltinGuest, ModuleRegistry};
use ccrt_rollout::ModuleInstance;
use ccrt_sandbox::{GuestCollector, GuestLimits, GuestSettings};
use serde::Deserialize;

pub(super) const DEFAULT_PERIOD: Duration = Duration::from_secs(60);
pub(super) const DEFAULT_JITTER: f64 = 0.1;

/// The time limit for a round, unless the configuration key `limits` gives one. An HTTP check gets twice its timeout on
/// top.
const ROUND_TIMEOUT: Duration = Duration::from_secs(30);

/// The longest HTTP timeout that counts towards a round's time limit, in milliseconds.
const MAX_HTTP_TIMEOUT_MS: usize = 1 << 30;

/// Each source, and the globs of the files that it reads.
const SOURCES: [(&str, &[&str]); 12] = [
    ("cpu", &["/proc/stat"]),
    ("disk-space", &["/proc/self/mounts"]),
    ("disk-stats", &["/proc/diskstats"]),
    ("http", &[]),
    ("load", &["/proc/loadavg"]),
    ("memory", &["/proc/meminfo"]),
    ("network", &["/proc/net/dev"]),
    ("process", &["/proc/[0-9]*/cmdline", "/proc/[0-9]*/status"]),
    ("shell", &[]),
    ("tcp", &[]),
    ("test", &[]),
    ("uptime", &["/proc/uptime"]),
];

/// The options of any source that decide its guest's limits, as written in the configuration file.
#[derive(Deserialize)]
struct RawSourceLimitConfig {
    /// The guest's limits. `None` means the defaults.
    limits: Option<ConfigNode>,
    /// The timeout of the source `http`, in milliseconds. The guest reports a malformed one.
    timeout: Option<ConfigNode>,
}

/// The option of the source `http` that needs a grant, as written in the configuration file.
#[derive(Deserialize)]
struct RawHttpSourceConfig {
    url: ConfigNode,
}

/// The option of the source `process` that needs a grant, as written in the configuration file.
#[derive(Deserialize)]
struct RawProcessSourceConfig {
    /// The name or the id of the user whose processes count. `None` means any user.
    user: Option<ConfigNode>,
}

/// The options of the source `shell` that need a grant, as written in the configuration file.
#[derive(Deserialize)]
struct RawShellSourceConfig {
    /// The shell to run. The default is `$SHELL`.
    shell: Option<String>,
    command: String,
}

/// The options of the source `tcp` that need a grant, as written in the configuration file.
#[derive(Deserialize)]
struct RawTcpSourceConfig {
    /// The host to connect to. The default is `localhost`.
    host: Option<ConfigNode>,
    port: Located<usize>,
}

/// Returns true if `name` is one of Solanum's sources, spelt with hyphens or underscores.
pub(super) fn is_source(name: &str) -> bool {
    let name = name.replace('_', "-");
    SOURCES.iter().any(|(source, _)| *source == name)
}

/// Starts the source that `source_type` names, with the options in `entry` and the attributes in `defaults`.
pub(super) fn start(
    name: &str,
    source_type: &ConfigNode,
    entry: &ConfigNode,
    defaults: &[ConfigNode],
    modules: &ModuleRegistry,
) -> Result<ModuleInstance<GuestCollector>, ConfigError> {
    let source = source_type.get::<String>()?.replace('_', "-");
    let files = choose("source", &source, &SOURCES).map_err(|message| source_type.error(message))?;
    let mut options = entry.object_reader()?;
    let grants = read_grants(&source, files, &mut options)?;
    let limits = read_limits(&source, &mut options)?;

    let mut config: Vec<_> = entry.entries()?.iter().filter(|(key, _)| key != "type").cloned().collect();
    config.push(("type".into(), source_type.with_value(ConfigValue::Text(source))));
    config.push(("defaults".into(), entry.with_value(ConfigValue::List(defaults.to_vec()))));
    let (module, settings) = modules.builtin(BuiltinGuest::Solanum, name, entry.with_entries(config), grants)?;
    ModuleInstance::fixed(module, GuestSettings { limits, ..settings })
}

fn read_limits(source: &str, options: &mut ObjectReader<'_>) -> Result<GuestLimits, ConfigError> {
    let raw_config: RawSourceLimitConfig = options.read()?;
    let mut limits = match &raw_config.limits {
        Some(limits) => limits.get()?,
        None => GuestLimits::default(),
    };
    let mut round_timeout = ROUND_TIMEOUT;
    if source == "http"
        && let Some(timeout) = &raw_config.timeout
        && let Ok(milliseconds) = timeout.get::<usize>()
    {
        round_timeout += 2 * Duration::from_millis(milliseconds.min(MAX_HTTP_TIMEOUT_MS) as u64);
    }
    limits.call.get_or_insert(round_timeout);
    Ok(limits)
}

/// Grants the source its `files`, and the command or the address that its options name.
fn read_grants(source: &str, files: &[&str], options: &mut ObjectReader<'_>) -> Result<Grants, ConfigError> {
    let mut grants = Grants { files: files.iter().map(|&glob| glob.into()).collect(), ..Grants::default() };
    match source {
        "disk-space" => grants.statfs.push("/**".into()),
        "http" => grants.http.push(Grants::read_origin(&options.read::<RawHttpSourceConfig>()?.url)?),
        "process" => {
            if let Some(user) = options.read::<RawProcessSourceConfig>()?.user {
                let arguments = vec!["-u".into(), "--".into(), text_or_number(&user)?];
                let command = GrantedCommand { program: "id".into(), arguments, input: String::new() };
                grants.commands.push(("user".into(), command));
            }
        }
        "shell" => {
            let raw_config: RawShellSourceConfig = options.read()?;
            let command = GrantedCommand {
                program: usable_shell(raw_config.shell),
                arguments: vec!["-s".into()],
                input: raw_config.command,
            };
            grants.commands.push(("shell".into(), command));
        }
        "tcp" => {
            let raw_config: RawTcpSourceConfig = options.read()?;
            let host = match &raw_config.host {
                Some(host) => text_or_number(host)?,
                None => "localhost".into(),
            };
            let port =
                raw_config.port.value.try_into().map_err(|_| raw_config.port.node.expected("a port up to 65535"))?;
            grants.tcp.push((host.trim_matches(['[', ']']).into(), port));
        }
        _ => {}
    }
    Ok(grants)
}

/// Returns the configured shell or else `$SHELL`, unless that is a service account's, which runs nothing.
fn usable_shell(configured: Option<String>) -> String {
    match configured.or_else(|| std::env::var("SHELL").ok()) {
        Some(shell) if !shell.is_empty() && !shell.ends_with("nologin") && !shell.ends_with("false") => shell,
        _ => "/bin/sh".into(),
    }
}

/// Returns a string, or the digits of a number, since YAML makes a number of an unquoted id.
fn text_or_number(node: &ConfigNode) -> Result<String, ConfigError> {
    match node.value() {
        ConfigValue::Number(digits) => Ok(digits.clone()),
        _ => node.get(),
    }
}
