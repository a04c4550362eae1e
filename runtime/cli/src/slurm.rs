//! `runtime slurm`, with cc-slurm-adapter's flags.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_slurm::{AdapterConfig, DEFAULT_CONFIG_PATH, HookEndpoint, HookMessage, SlurmAdapter, notify_daemon};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::arguments::{self, Arguments};
use crate::daemon::notify;
use crate::logging::{Threshold, with_warnings};
use crate::{Verdict, print};

/// A job doesn't start until its prolog has ended.
const HOOK_TIME: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(version)]
pub(crate) struct Options {
    #[command(subcommand)]
    command: Option<Command>,
    /// The configuration [default: /etc/cc-slurm-adapter/config.json]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Run the daemon. Without this, tell it of the job in SLURM_JOB_ID
    #[arg(long)]
    daemon: bool,
    /// In place of --loglevel: 1 errors, 2 warnings, 3 each job, 4 each command
    #[arg(long, value_name = "LEVEL")]
    debug: Option<u8>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Validate the configuration, and show the settings that count
    Check,
}

pub(crate) fn with_debug_level(mut arguments: Arguments) -> Arguments {
    if let arguments::Command::Slurm(Options { debug: Some(level), .. }) = arguments.command {
        arguments.logging.loglevel = match level {
            0 | 1 => Threshold::Error,
            2 => Threshold::Warn,
            3 => Threshold::Info,
            _ => Threshold::Debug,
        };
    }
    arguments
}

pub(crate) fn slurm(options: &Options) -> Result<Verdict> {
    let path = options.config.as_deref().unwrap_or(Path::new(DEFAULT_CONFIG_PATH));
    let config = || with_warnings(|warnings| AdapterConfig::read(&ConfigNode::read(path, warnings)?));
    match options.command {
        Some(Command::Check) => {
            print(&config()?.summary().iter().map(|(key, value)| format!("{key:<20} {value}\n")).collect::<String>())?;
        }
        None if options.daemon => serve(config()?)?,
        None => {
            let message = HookMessage::from_environment()
                .context("SLURM_JOB_ID isn't set, so this is no prolog or epilog; the daemon needs -daemon")?;
            // Failing would make Slurm requeue the job.
            if let Err(error) = hook(options.config.clone(), message) {
                tracing::warn!("{error:#}; the job is left to the daemon's next poll");
            }
        }
    }
    Ok(Verdict::Success)
}

fn serve(config: AdapterConfig) -> Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGXFSZ])?;
    let daemon = SlurmAdapter::start(config)?;
    notify(&[NotifyState::Ready]);
    for signal in signals.forever().take_while(|signal| ![SIGINT, SIGTERM].contains(signal)) {
        if signal == SIGHUP {
            tracing::warn!("the adapter reads its configuration only when it starts");
        }
    }
    notify(&[NotifyState::Stopping]);
    daemon.stop();
    Ok(())
}

/// On a thread that may be left behind, since a file, a name or a socket can hang.
fn hook(config: Option<PathBuf>, message: HookMessage) -> Result<()> {
    let (done, outcome) = std::sync::mpsc::channel();
    let tell = move || Ok(notify_daemon(&daemon_endpoint(config.as_deref())?, &message)?);
    std::thread::Builder::new().spawn(move || done.send(tell()))?;
    outcome.recv_timeout(HOOK_TIME).unwrap_or_else(|_| Err(anyhow!("the daemon wasn't reached within {HOOK_TIME:?}")))
}

/// The default file holds secrets, so Slurm's user may be unable to read it.
fn daemon_endpoint(config: Option<&Path>) -> Result<HookEndpoint> {
    match ConfigNode::read(config.unwrap_or(Path::new(DEFAULT_CONFIG_PATH)), &ConfigWarnings::default()) {
        Err(_) if config.is_none() => Ok(HookEndpoint::default()),
        root => Ok(HookEndpoint::of_daemon(&mut root?.table()?)?),
    }
}
