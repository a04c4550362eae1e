//! The command line, in our form and in cc-metric-collector's.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use ccrt_config::{ConfigNode, ConfigWarnings};
use clap::{Parser, Subcommand};

use crate::{collectors, guest, keys, logging, manual, module, process, run, tap, test_guest, top};

/// The flags that Go's tools take with one dash.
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

/// Likewise, and these may end in `=true` or `=false`.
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

/// Where cc-metric-collector looks without `-config`.
const GO_CONFIG: &str = "config.json";

/// A monitoring runtime for HPC clusters.
#[derive(Parser)]
#[command(
    name = "runtime",
    version,
    after_help = "cc-metric-collector's form works too: runtime -config FILE [-once] [-log FILE] [-loglevel LEVEL]"
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) logging: logging::Options,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run the node agent
    Run(run::RunOptions),
    /// Validate a configuration, with its rules and modules
    Check(run::CheckOptions),
    /// Show which collectors work on this node, and why the others don't
    Collectors(collectors::Options),
    /// Turn one of LIKWID's performance groups into configuration
    LikwidGroup(collectors::GroupOptions),
    /// Filter line protocol through rules and modules
    Process(process::Options),
    /// Make, build and inspect guests
    #[command(subcommand)]
    Guest(guest::Command),
    /// Run a module against test cases, and against checks that need none
    TestGuest(test_guest::Options),
    /// Upload modules to a running agent or a fleet
    #[command(subcommand)]
    Module(module::Command),
    /// Show a running agent's messages at one stage
    Tap(tap::Options),
    /// Show a running agent's rates, drops, guests and spools
    Top(top::Options),
    /// Run the metric store
    #[cfg(feature = "store")]
    Store(crate::store::Options),
    /// Run the job service, with its metric store and its web pages
    #[cfg(feature = "server")]
    Server(crate::server::Options),
    /// Manage the server's users
    #[cfg(feature = "server")]
    User(crate::server::user::Options),
    /// Migrate, validate and import job archives
    #[cfg(feature = "server")]
    #[command(subcommand)]
    Archive(crate::server::archive::Command),
    /// Feed Slurm's jobs to the job service, or tell that daemon of a job from a prolog or an epilog
    #[cfg(feature = "slurm")]
    Slurm(crate::slurm::Options),
    /// Make a pair of Ed25519 keys, for tokens or for signing modules
    Keys(keys::KeysOptions),
    /// Make a token
    Token(keys::TokenOptions),
    /// Write a manual page for each command
    Manual(manual::ManualOptions),
    /// Print a shell's completions
    Completions(manual::CompletionOptions),
    #[command(name = ccrt_sandbox::COMPILE_COMMAND, hide = true)]
    CompileModule,
    #[command(name = ccrt_sinks::GANGLIA_COMMAND, hide = true)]
    SendToGanglia,
    #[command(name = ccrt_collectors::LIKWID_HELPER, hide = true)]
    ServeLikwid,
}

/// A duration in the configuration's form.
pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let node = ConfigNode::parse("", &serde_json::Value::from(text).to_string(), &ConfigWarnings::default());
    node.and_then(|node| node.get()).map_err(|_| "expected a duration such as 30s, 5m or 720h")
}

pub(crate) fn parse() -> Arguments {
    let mut words: Vec<OsString> = std::env::args_os().filter_map(from_go_flag).collect();
    let is_command =
        |word: &OsString| word.to_str().is_some_and(|word| word == "help" || Command::has_subcommand(word));
    let starts_with_flag =
        words.get(1).map_or(Path::new(GO_CONFIG).exists(), |word| word.as_encoded_bytes().starts_with(b"-"));
    let asks_about_us =
        words.get(1).is_some_and(|word| ["-h", "--help", "-V", "--version"].iter().any(|flag| word == flag));
    if starts_with_flag && !asks_about_us && !words.windows(2).any(|pair| is_command(&pair[1]) && pair[0] != "--config")
    {
        if !words.iter().any(|word| word.as_encoded_bytes().starts_with(b"--config")) {
            words.extend(["--config".into(), GO_CONFIG.into()]);
        }
        words.insert(1, "run".into());
    }
    Arguments::parse_from(words)
}

fn from_go_flag(word: OsString) -> Option<OsString> {
    match word.to_str().and_then(|text| text.strip_prefix('-')) {
        Some(flag) if GO_SWITCHES.contains(&flag) => Some(format!("--{flag}").into()),
        Some(flag)
            if let Some((switch, value @ ("true" | "false"))) = flag.trim_start_matches('-').split_once('=')
                && GO_SWITCHES.contains(&switch) =>
        {
            (value == "true").then(|| format!("--{switch}").into())
        }
        Some(flag) if GO_FLAGS.contains(&flag.split('=').next().unwrap_or(flag)) => Some(format!("--{flag}").into()),
        _ => Some(word),
    }
}
