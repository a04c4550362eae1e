//! Sets up the built-in guest for one of Solanum's sources. Its grants follow from its options.

use std::time::Duration;

use ccrt_capabilities::{GrantedCommand, Grants};
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader, choose};
use ccrt_sandbox::{GuestLimits, GuestSettings, Module};

use crate::ModuleRegistry;
use crate::modules::BuiltinGuest;

pub(crate) const PERIOD: Duration = Duration::from_secs(60);
pub(crate) const JITTER: f64 = 0.1;

const DEADLINE: Duration = Duration::from_secs(30);

/// Each source, and the files that it reads.
pub(crate) const SOURCES: [(&str, &[&str]); 12] = [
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

/// `kind` names the source, `entry` has its options, and `defaults` the attributes of every event.
pub(crate) fn guest(
    name: &str,
    kind: &ConfigNode,
    entry: &ConfigNode,
    defaults: &[ConfigNode],
    modules: &ModuleRegistry,
) -> Result<(Module, GuestSettings), ConfigError> {
    let source = kind.get::<String>()?.replace('_', "-");
    let files = choose("source", &source, &SOURCES).map_err(|message| kind.problem(message))?;
    let mut options = entry.table()?;
    let mut grants = Grants { files: files.iter().map(|&glob| glob.into()).collect(), ..Grants::default() };
    grant_for_options(&source, &mut options, &mut grants)?;

    let mut limits: GuestLimits = options.or_default("limits")?;
    let timeout = options.child("timeout").filter(|_| source == "http").and_then(|node| node.get::<usize>().ok());
    limits.call = limits.call.or(Some(DEADLINE + 2 * Duration::from_millis(timeout.unwrap_or(0).min(1 << 30) as u64)));

    let mut config: Vec<_> = entry.entries()?.iter().filter(|option| option.0 != "type").cloned().collect();
    config.push(("type".into(), kind.with_json(ConfigValue::Text(source))));
    config.push(("defaults".into(), entry.with_json(ConfigValue::List(defaults.to_vec()))));
    let (module, settings) =
        modules.builtin(BuiltinGuest::Solanum, name, entry.with_json(ConfigValue::Object(config)))?;
    Ok((module, GuestSettings { limits, grants, ..settings }))
}

fn grant_for_options(source: &str, options: &mut ObjectReader<'_>, grants: &mut Grants) -> Result<(), ConfigError> {
    let text = |node: &ConfigNode| {
        if let ConfigValue::Number(digits) = node.json() { Ok(digits.clone()) } else { node.get::<String>() }
    };
    match source {
        "disk-space" => grants.statfs.push("/**".into()),
        "http" => grants.http.push(Grants::origin(&options.required("url")?)?),
        "process" if let Some(user) = options.child("user") => {
            let arguments = vec!["-u".into(), "--".into(), text(user)?];
            grants
                .commands
                .push(("user".into(), GrantedCommand { program: "id".into(), arguments, input: String::new() }));
        }
        "shell" => {
            let shell = options.optional("shell")?.or_else(|| std::env::var("SHELL").ok());
            // A service's account has a shell that refuses to run anything.
            let program = shell
                .filter(|shell| !["nologin", "false"].iter().any(|name| shell.ends_with(name)) && !shell.is_empty());
            let command = GrantedCommand {
                program: program.unwrap_or("/bin/sh".into()),
                arguments: vec!["-s".into()],
                input: options.required("command")?,
            };
            grants.commands.push(("shell".into(), command));
        }
        "tcp" => {
            let host = options.child("host").map_or(Ok("localhost".into()), text)?;
            let port = options.required::<ConfigNode>("port")?;
            let port = port.get::<usize>()?.try_into().map_err(|_| port.expected("a port up to 65535"))?;
            grants.tcp.push((host.trim_matches(['[', ']']).into(), port));
        }
        _ => {}
    }
    Ok(())
}
