//! Implements `runtime store`, which replaces cc-metric-store (ClusterCockpit's metric database) and takes its flags.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ccrt_config::{ByteSize, ConfigNode};
use ccrt_store::{CheckpointFormat, MetricStore, StoreConfig, StoreHooks, StoreService};
use ccrt_system::UnixAccount;

use crate::dotenv;
use crate::logging::with_warnings;
use crate::outcome::CommandOutcome;
use crate::process_context::{process_context, stateful_process_context};
use crate::serving::{drop_privileges, serve_until_stopped};
use crate::signals::survive_file_size_limit;
use crate::text_io::print;

/// The arguments of `runtime store`.
#[derive(clap::Args)]
#[command(version)]
pub(crate) struct StoreArgs {
    #[command(subcommand)]
    command: Option<StoreSubcommand>,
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

/// The subcommands of `runtime store`.
#[derive(clap::Subcommand)]
enum StoreSubcommand {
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

/// Runs the metric store, or checks, exports or cleans it.
pub(crate) fn store(args: &StoreArgs) -> Result<CommandOutcome> {
    survive_file_size_limit()?;
    dotenv::load()?;
    let config = with_warnings(|warnings| StoreConfig::read(&ConfigNode::read(&args.config, warnings)?))?;
    if args.gops {
        tracing::warn!("-gops has no effect; /api/status and /api/debug show the store's state");
    }

    match &args.command {
        Some(StoreSubcommand::Check) => check(&config)?,
        Some(StoreSubcommand::Export { to, format }) => export(config, to, *format)?,
        None if args.cleanup_checkpoints => clean_up(&config)?,
        None => return serve(config, args.dev),
    }
    Ok(CommandOutcome::Success)
}

/// Serves the store's API until a signal stops it. With `serves_swagger`, it serves the API's description too.
fn serve(mut config: StoreConfig, serves_swagger: bool) -> Result<CommandOutcome> {
    let account = find_account(&config)?;
    config.serves_api_docs = serves_swagger;
    config.bind()?;
    let store = open_as(&account, &config)?;
    serve_until_stopped(|| Ok(StoreService::start(config, store)?), StoreService::stop)
}

/// Archives or deletes what is beyond the retention.
fn clean_up(config: &StoreConfig) -> Result<()> {
    let store = open_as(&find_account(config)?, config)?;
    tracing::info!("{} buffers have left memory", store.clean_up().wait()?);
    store.close()?;
    Ok(())
}

/// Writes the store's content to the folder `target`, as cc-metric-store's checkpoints. No rule or module runs.
fn export(mut config: StoreConfig, target: &Path, format: CheckpointFormat) -> Result<()> {
    let account = find_account(&config)?;
    let options = &mut config.engine.options;
    ensure!(options.directory.is_dir(), "there is no store in {}", options.directory.display());

    // No data may be evicted, archived or deleted during the export.
    options.memory_cap = usize::MAX;
    options.file_format = CheckpointFormat::Wal;
    options.cleanup_interval = Duration::from_secs(u32::MAX.into());

    drop_privileges(&account, config.engine.folders().chain([target]))?;
    let hosts = open(&config, StoreHooks::default())?.export(target, format)?;
    tracing::info!("wrote {hosts} hosts to {}", target.display());
    Ok(())
}

/// Looks up the account that the configuration keys `user` and `group` name.
fn find_account(config: &StoreConfig) -> Result<UnixAccount> {
    Ok(UnixAccount::find(config.user.as_deref(), config.group.as_deref())?)
}

/// Gives up root, and then opens the store with its rules.
///
/// In that order, all files belong to the account, and no module runs as root.
fn open_as(account: &UnixAccount, config: &StoreConfig) -> Result<MetricStore> {
    drop_privileges(account, config.engine.folders())?;
    open(config, config.hooks(stateful_process_context())?)
}

fn open(config: &StoreConfig, hooks: StoreHooks) -> Result<MetricStore> {
    MetricStore::open(config.engine.options.clone(), hooks).context("can't open the store")
}

/// Loads the rules and modules, and prints a summary of the configuration.
fn check(config: &StoreConfig) -> Result<()> {
    // `None` means the real `/proc` and `/sys`.
    let hooks = config.hooks(process_context(None))?;
    if let Err(error) = find_account(config) {
        tracing::warn!("{error}");
    }

    let options = &config.engine.options;
    let memory_cap = match options.memory_cap {
        usize::MAX => "none".into(),
        bytes => ByteSize(bytes).to_string(),
    };
    let archive = match &options.archive {
        Some(folder) => folder.display().to_string(),
        None => "none".into(),
    };
    let rows = [
        ("address", config.address.to_string()),
        ("metrics", options.metrics.len().to_string()),
        ("directory", options.directory.display().to_string()),
        ("retention", format!("{:#}", jiff::SignedDuration::try_from(options.retention)?)),
        ("memory cap", memory_cap),
        ("archive", archive),
        ("subscriptions", config.engine.subscriptions.len().to_string()),
        ("rules", if hooks.rules.is_some() { "yes" } else { "none" }.into()),
    ];
    print(&rows.map(|(label, value)| format!("{label:<14} {value}\n")).concat())
}
