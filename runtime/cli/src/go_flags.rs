//! Rewrites the command lines of ClusterCockpit's programs, whose flags have one dash as is usual in Go.
//!
//! ClusterCockpit is the monitoring suite whose programs ccrt can replace, and cc-metric-collector is its node agent.

use std::ffi::OsString;
use std::path::Path;

/// The flags that may have one dash, apart from the switches below.
const GO_FLAGS: &[&str] = &[
    "config",
    "log",
    "loglevel",
    "root",
    "help",
    "version",
    "add-user",
    "del-user",
    "jwt",
    "import-job",
    "archive",
    "workers",
    "debug",
];

/// The switches that may have one dash, and may end in `=true` or `=false`.
const GO_SWITCHES: &[&str] = &[
    "once",
    "dev",
    "logdate",
    "gops",
    "cleanup-checkpoints",
    "server",
    "no-server",
    "init-db",
    "migrate-db",
    "sync-ldap",
    "dry-run",
    "daemon",
];

/// The file that cc-metric-collector reads without `-config`.
const COLLECTOR_DEFAULT_CONFIG: &str = "config.json";

/// Returns the command line `words`, which begins with the program's name, in the form that clap parses.
///
/// cc-metric-collector's command line, which has no subcommand, becomes that of `runtime run`.
pub(crate) fn translate(words: impl Iterator<Item = OsString>, is_subcommand: fn(&str) -> bool) -> Vec<OsString> {
    let mut words: Vec<OsString> = words.filter_map(translate_flag).collect();
    if is_collector_command_line(&words, is_subcommand) {
        let has_config = words.iter().any(|word| word.as_encoded_bytes().starts_with(b"--config"));
        if !has_config {
            words.extend(["--config".into(), COLLECTOR_DEFAULT_CONFIG.into()]);
        }
        words.insert(1, "run".into());
    }
    words
}

/// Returns true for flags without a subcommand, and for no arguments at all if the default file exists.
fn is_collector_command_line(words: &[OsString], is_subcommand: fn(&str) -> bool) -> bool {
    let Some(first_argument) = words.get(1) else {
        return Path::new(COLLECTOR_DEFAULT_CONFIG).exists();
    };
    let starts_with_flag = first_argument.as_encoded_bytes().starts_with(b"-");
    let asks_for_help_or_version = ["-h", "--help", "-V", "--version"].iter().any(|flag| first_argument == flag);

    // The word after `--config` is a file, even if it has the name of a subcommand.
    let has_subcommand =
        words.windows(2).any(|pair| pair[0] != "--config" && pair[1].to_str().is_some_and(is_subcommand));
    starts_with_flag && !asks_for_help_or_version && !has_subcommand
}

/// Gives a flag in Go's form its second dash, and keeps any other word. A switch that is `=false` gives `None`.
fn translate_flag(word: OsString) -> Option<OsString> {
    let Some(flag) = word.to_str().and_then(|text| text.strip_prefix('-')) else {
        return Some(word);
    };

    if let Some((switch, value)) = flag.trim_start_matches('-').split_once('=')
        && GO_SWITCHES.contains(&switch)
    {
        match value {
            "true" => return Some(format!("--{switch}").into()),
            "false" => return None,
            _ => {}
        }
    }

    let name = flag.split('=').next().unwrap_or(flag);
    if GO_SWITCHES.contains(&flag) || GO_FLAGS.contains(&name) {
        return Some(format!("--{flag}").into());
    }
    Some(word)
}
