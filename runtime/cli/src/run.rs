//! `runtime run` and `runtime check`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ccrt_admin::AdminServer;
use ccrt_agent::{PreparedAgent, RunMode};
use ccrt_api::fleet::FleetConfig;
use ccrt_config::{AgentConfig, ConfigError, ConfigNode, ConfigWarnings, read_main_files};
use ccrt_fleet::FleetMembership;
use ccrt_pipeline::ProcessContext;
use ccrt_sinks::SinkRegistry;
use ccrt_system::UnixAccount;

use crate::daemon::Signals;
use crate::logging::with_warnings;
use crate::surroundings::{service_state_directory, surroundings};
use crate::{Verdict, daemon, dotenv};

const DEFAULT_CONFIG: &str = include_str!("../../../configs/default.json");

#[derive(clap::Args)]
pub(crate) struct RunOptions {
    /// The configuration: JSON, or Solanum's YAML files or folders [default: this node's /proc collectors, to stdout]
    #[arg(long, value_name = "FILE")]
    config: Vec<PathBuf>,
    /// Collect one full round, and stop
    #[arg(long)]
    once: bool,
    /// Read /proc and /sys below this folder
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct CheckOptions {
    /// The configuration: JSON, or Solanum's YAML files or folders
    #[arg(long, required = true, value_name = "FILE")]
    config: Vec<PathBuf>,
    /// Read /proc and /sys below this folder
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

pub(crate) fn read_configuration(files: &[PathBuf], warnings: &ConfigWarnings) -> Result<ConfigNode, ConfigError> {
    if files.is_empty() {
        ConfigNode::parse("default.json", DEFAULT_CONFIG, warnings)
    } else {
        read_main_files(files, warnings)
    }
}

/// Returns the types of sink that this build has.
#[cfg(feature = "store")]
pub(crate) fn sink_registry() -> SinkRegistry {
    let mut registry = SinkRegistry::default();
    registry.add_local("store", crate::store_sink::StoreSinkType { context: crate::serving::lasting_surroundings() });
    registry
}

/// Returns the types of sink that this build has.
#[cfg(not(feature = "store"))]
pub(crate) fn sink_registry() -> SinkRegistry {
    SinkRegistry::default()
}

/// A configuration, as far as it can be read without a guest.
struct Setup {
    outline: PreparedAgent,
    host: String,
    admin: Option<AdminServer>,
    fleet: Option<FleetConfig>,
}

impl Setup {
    fn read(files: &[PathBuf], root: Option<&Path>, keeps_state: bool, warnings: &ConfigWarnings) -> Result<Self> {
        if let Some(root) = root {
            ensure!(root.is_dir(), "--root {} isn't a folder", root.display());
        }
        dotenv::load()?;
        let config = AgentConfig::from_root(&read_configuration(files, warnings)?)?;
        let mut surroundings = ProcessContext { keeps_state, ..surroundings(root) };
        if config.main.user.is_some() && keeps_state && rustix::process::geteuid().is_root() {
            surroundings.state_directory = Some(service_state_directory());
        }
        if let Some(fleet) = config.fleet.as_ref().filter(|_| config.trusted_keys.is_empty()) {
            return Err(fleet.key_problem(r#"a fleet needs "trusted_keys"; `runtime keys` makes one"#).into());
        }
        Ok(Self {
            host: surroundings.host.name().into(),
            admin: config.admin.as_ref().map(AdminServer::read).transpose()?,
            fleet: config.fleet.as_ref().map(FleetConfig::read).transpose()?,
            outline: PreparedAgent::new(config, surroundings, sink_registry())?,
        })
    }

    fn account(&self) -> std::io::Result<UnixAccount> {
        let main = &self.outline.config().main;
        UnixAccount::find(main.user.as_deref(), main.group.as_deref())
    }

    /// Opens what needs root, and then gives that up. No guest has run yet.
    fn settle_in(&mut self, mode: RunMode) -> Result<()> {
        if let Some(cpus) = &self.outline.config().main.cpus {
            let missing = ccrt_system::pin_to(cpus).context("can't run on the \"cpus\"")?;
            if !missing.is_empty() {
                tracing::warn!("of the \"cpus\", this node doesn't offer {missing:?}");
            }
        }
        let account = self.account()?;
        if let Some(folder) = self.outline.state_directory().filter(|_| account.differs()) {
            let warn = |error| tracing::warn!("can't give {} to the \"user\": {error}", folder.display());
            account.give_folder(folder, &["cache", "modules", "spool", "state"]).unwrap_or_else(warn);
        }
        self.outline.open_hardware();
        self.admin.iter_mut().try_for_each(AdminServer::open)?;
        if account.differs() {
            self.outline.open_peers(mode)?;
            account.assume().context("can't become the configured \"user\" and \"group\"")?;
        }
        Ok(())
    }
}

pub(crate) fn run(options: &RunOptions) -> Result<Verdict> {
    let mode = if options.once { RunMode::Once } else { RunMode::Forever };
    let signals = Signals::catch_hangups(options.config.clone(), mode)?;
    let (agent, host, admin, fleet) = with_warnings(|warnings| -> Result<_> {
        let mut setup = Setup::read(&options.config, options.root.as_deref(), true, warnings)?;
        if mode == RunMode::Once {
            setup.admin = None;
            setup.fleet = None;
        }
        setup.settle_in(mode)?;
        Ok((setup.outline.start_guests()?, setup.host, setup.admin, setup.fleet))
    })?;
    signals.serve(agent.handle())?;
    daemon::tell_systemd(agent.handle())?;
    let _admin = admin.map(|admin| admin.start(agent.handle())).transpose()?;
    let _membership = fleet.map(|fleet| FleetMembership::join(fleet, &host, agent.handle())).transpose()?;
    daemon::shrink_once_settled();
    let summary = agent.run(mode)?;
    tracing::debug!("{summary:?}");
    Ok(Verdict::success_if(summary.lost == 0))
}

pub(crate) fn check(options: &CheckOptions) -> Result<Verdict> {
    let mut agent = with_warnings(|warnings| -> Result<_> {
        let setup = Setup::read(&options.config, options.root.as_deref(), false, warnings)?;
        setup.account().err().inspect(|error| tracing::warn!("{error}"));
        Ok(setup.outline.start_guests()?)
    })?;
    agent.probe();
    tracing::info!("the configuration is valid");
    Ok(Verdict::Success)
}
