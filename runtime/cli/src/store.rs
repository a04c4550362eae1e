//! `runtime store`, with cc-metric-store's flags.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use ccrt_config::{ByteSize, ConfigNode};
use ccrt_store::{CheckpointFormat, MetricStore, StoreConfig, StoreHooks, StoreService};
use ccrt_system::UnixAccount;

use crate::logging::with_warnings;
use crate::serving::{give_folders, lasting_surroundings, serve_until_stopped};
use crate::surroundings::surroundings;
use crate::{Verdict, dotenv, print};

#[derive(clap::Args)]
#[command(version)]
pub(crate) struct Options {
    #[command(subcommand)]
    command: Option<Command>,
    /// The configuration, in cc-metric-store's current shape or its older one
    #[arg(long, global = true, value_name = "FILE", default_value = "./config.json")]
    config: PathBuf,
    /// Serve the API's description at /swagger/
    #[arg(long)]
    dev: bool,
    /// Archive or delete what is beyond the retention, and stop
    #[arg(long)]
    cleanup_checkpoints: bool,
    /// Accepted for cc-metric-store's sake, without effect
    #[arg(long, hide = true)]
    gops: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Validate the configuration, with its rules and modules, and sum it up
    Check,
    /// Write what a stopped store holds as cc-metric-store's checkpoints
    Export {
        /// A folder that is new or empty
        #[arg(long, value_name = "DIR")]
        to: PathBuf,
        /// wal, for binary snapshots and a log, or json
        #[arg(long, default_value = "wal")]
        format: CheckpointFormat,
    },
}

pub(crate) fn store(options: &Options) -> Result<Verdict> {
    crate::daemon::outlast_full_files()?;
    dotenv::load()?;
    let mut config = with_warnings(|warnings| StoreConfig::read(&ConfigNode::read(&options.config, warnings)?))?;
    if options.gops {
        tracing::warn!("-gops has no effect; /api/status and /api/debug show the store's state");
    }
    match &options.command {
        Some(Command::Check) => check(&config)?,
        Some(Command::Export { to, format }) => {
            let account = account(&config)?;
            let directory = &config.engine.options.directory;
            ensure!(directory.is_dir(), "there is no store in {}", directory.display());
            // Nothing may leave the store while it is exported.
            config.engine.options.memory_cap = usize::MAX;
            config.engine.options.file_format = CheckpointFormat::Wal;
            config.engine.options.cleanup_interval = std::time::Duration::from_secs(u32::MAX.into());
            let hosts = open(&config, &account, Some(to), false)?.export(to, *format)?;
            tracing::info!("wrote {hosts} hosts to {}", to.display());
        }
        None if options.cleanup_checkpoints => {
            let store = open(&config, &account(&config)?, None, true)?;
            tracing::info!("{} buffers have left memory", store.clean_up().wait()?);
            store.close()?;
        }
        None => return serve(config, options.dev),
    }
    Ok(Verdict::Success)
}

fn account(config: &StoreConfig) -> Result<UnixAccount> {
    Ok(UnixAccount::find(config.user.as_deref(), config.group.as_deref())?)
}

/// Gives up root first, so that all files are the account's and no guest runs as root.
fn open(
    config: &StoreConfig,
    account: &UnixAccount,
    output: Option<&PathBuf>,
    with_hooks: bool,
) -> Result<MetricStore> {
    if account.differs() {
        give_folders(account, config.engine.folders().chain(output.map(PathBuf::as_path)))?;
        account.assume().context("can't become the configured \"user\" and \"group\"")?;
    }
    let hooks = if with_hooks { config.hooks(lasting_surroundings())? } else { StoreHooks::default() };
    MetricStore::open(config.engine.options.clone(), hooks).context("can't open the store")
}

fn serve(mut config: StoreConfig, has_manual: bool) -> Result<Verdict> {
    let account = account(&config)?;
    config.has_manual = has_manual;
    config.bind()?;
    let store = open(&config, &account, None, true)?;
    serve_until_stopped(|| Ok(StoreService::start(config, store)?), StoreService::stop)
}

fn check(config: &StoreConfig) -> Result<()> {
    let hooks = config.hooks(surroundings(None))?;
    account(config).err().inspect(|error| tracing::warn!("{error}"));
    let options = &config.engine.options;
    let cap = Some(options.memory_cap).filter(|&cap| cap < usize::MAX).map(|cap| ByteSize(cap).to_string());
    let rows = [
        ("address", config.address.to_string()),
        ("metrics", options.metrics.len().to_string()),
        ("directory", options.directory.display().to_string()),
        ("retention", format!("{:#}", jiff::SignedDuration::try_from(options.retention)?)),
        ("memory cap", cap.unwrap_or("none".into())),
        ("archive", options.archive.as_ref().map_or("none".into(), |folder| folder.display().to_string())),
        ("subscriptions", config.engine.subscriptions.len().to_string()),
        ("rules", if hooks.rules.is_some() { "yes" } else { "none" }.into()),
    ];
    print(&rows.map(|(what, value)| format!("{what:<14} {value}\n")).concat())
}
