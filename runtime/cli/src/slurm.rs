//! Implements `runtime slurm`, with cc-slurm-adapter's flags.
//!
//! The adapter is a daemon that reports Slurm's jobs to the server, as ClusterCockpit's cc-slurm-adapter does. A hook
//! is this program run as Slurm's prolog or epilog, before or after a job, to tell the daemon at once.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ccrt_config::{ConfigError, ConfigNode, ConfigWarnings};
use ccrt_slurm::{AdapterConfig, DEFAULT_CONFIG_PATH, HookEndpoint, HookMessage, SlurmAdapter, notify_daemon};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::logging::{MinimumLogLevel, with_warnings};
use crate::outcome::CommandOutcome;
use crate::systemd::notify;
use crate::text_io::print;

/// The longest time that a prolog or an epilog takes. A job doesn't start until its prolog has ended.
const HOOK_TIMEOUT: Duration = Duration::from_secs(1);

/// The arguments of `runtime slurm`.
#[derive(clap::Args)]
#[command(version)]
pub(crate) struct SlurmArgs {
    #[command(subcommand)]
    command: Option<SlurmSubcommand>,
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

/// The subcommands of `runtime slurm`.
#[derive(clap::Subcommand)]
enum SlurmSubcommand {
    /// Validate the configuration, and show the settings that count
    Check,
}

impl SlurmArgs {
    /// Returns the log level that `--debug` asks for, or `None` without that flag.
    pub(crate) fn log_level(&self) -> Option<MinimumLogLevel> {
        Some(match self.debug? {
            0 | 1 => MinimumLogLevel::Error,
            2 => MinimumLogLevel::Warn,
            3 => MinimumLogLevel::Info,
            _ => MinimumLogLevel::Debug,
        })
    }
}

/// Checks the configuration, runs the daemon, or acts as Slurm's prolog or epilog.
pub(crate) fn slurm(args: &SlurmArgs) -> Result<CommandOutcome> {
    let file = args.config.as_deref();
    match args.command {
        Some(SlurmSubcommand::Check) => print_summary(&read_config(file)?)?,
        None if args.daemon => run_daemon(read_config(file)?)?,
        None => run_hook(file)?,
    }
    Ok(CommandOutcome::Success)
}

/// Reads the adapter's configuration from `file`, or else from the default file.
fn read_config(file: Option<&Path>) -> Result<AdapterConfig, ConfigError> {
    let path = file.unwrap_or(Path::new(DEFAULT_CONFIG_PATH));
    with_warnings(|warnings| AdapterConfig::read(&ConfigNode::read(path, warnings)?))
}

fn print_summary(config: &AdapterConfig) -> Result<()> {
    let text: String = config.summary().iter().map(|(key, value)| format!("{key:<20} {value}\n")).collect();
    print(&text)
}

/// Runs the adapter until SIGINT or SIGTERM.
fn run_daemon(config: AdapterConfig) -> Result<()> {
    // SIGXFSZ is caught so that a file which reaches its size limit doesn't end the process.
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGXFSZ])?;
    let adapter = SlurmAdapter::start(config)?;
    notify(&[NotifyState::Ready]);

    for signal in signals.forever() {
        match signal {
            SIGINT | SIGTERM => break,
            SIGHUP => tracing::warn!("the adapter reads its configuration only when it starts"),
            _ => {}
        }
    }
    notify(&[NotifyState::Stopping]);
    adapter.stop();
    Ok(())
}

/// Tells the daemon of the job that the environment of a prolog or an epilog describes.
fn run_hook(config_file: Option<&Path>) -> Result<()> {
    let message = HookMessage::from_environment()
        .context("SLURM_JOB_ID isn't set, so this is no prolog or epilog; the daemon needs -daemon")?;
    // An exit code other than 0 would make Slurm requeue the job.
    if let Err(error) = send_with_timeout(config_file.map(Path::to_owned), message) {
        tracing::warn!("{error:#}; the job is left to the daemon's next poll");
    }
    Ok(())
}

/// Sends `message` on a thread that may be left behind, since a file, a name lookup or a socket can hang.
fn send_with_timeout(config_file: Option<PathBuf>, message: HookMessage) -> Result<()> {
    let (sender, receiver) = std::sync::mpsc::channel();
    std::thread::Builder::new().spawn(move || sender.send(send_to_daemon(config_file.as_deref(), &message)))?;
    match receiver.recv_timeout(HOOK_TIMEOUT) {
        Ok(result) => result,
        Err(_) => bail!("the daemon wasn't reached within {HOOK_TIMEOUT:?}"),
    }
}

fn send_to_daemon(config_file: Option<&Path>, message: &HookMessage) -> Result<()> {
    let path = config_file.unwrap_or(Path::new(DEFAULT_CONFIG_PATH));
    let endpoint = match ConfigNode::read(path, &ConfigWarnings::default()) {
        Ok(root) => HookEndpoint::read_from_config(&mut root.object_reader()?)?,
        // The default file holds secrets, so Slurm's user may be unable to read it.
        Err(_) if config_file.is_none() => HookEndpoint::default(),
        Err(error) => return Err(error.into()),
    };
    Ok(notify_daemon(&endpoint, message)?)
}
