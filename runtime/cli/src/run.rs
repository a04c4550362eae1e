//! Implements `runtime run`, which runs the node agent, and `runtime check`, which only configures one.
//!
//! A guest is a running WebAssembly module, and a round is one call of each collector. A fleet is a set of agents
//! whose modules are changed together. Solanum is another monitoring agent, whose configuration ccrt also reads.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ccrt_admin::AdminServer;
use ccrt_agent::{PreparedAgent, RunMode};
use ccrt_api::fleet::FleetConfig;
use ccrt_config::{AgentConfig, ConfigWarnings};
use ccrt_fleet::FleetMembership;
use ccrt_pipeline::ProcessContext;
use ccrt_system::UnixAccount;

use crate::agent_config::{read_agent_files, sink_registry};
use crate::logging::with_warnings;
use crate::outcome::CommandOutcome;
use crate::process_context::{process_context, service_state_directory};
use crate::signals::AgentSignals;
use crate::{dotenv, systemd};

/// The time after which the agent should have processed and sent its first round, and no longer needs its startup code.
const STARTUP_TIME: Duration = Duration::from_secs(3);

/// The entries that the agent makes in its state directory.
const STATE_ENTRIES: &[&str] = &["cache", "modules", "spool", "state"];

/// The arguments of `runtime run`.
#[derive(clap::Args)]
pub(crate) struct RunArgs {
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

/// The arguments of `runtime check`.
#[derive(clap::Args)]
pub(crate) struct CheckArgs {
    /// The configuration: JSON, or Solanum's YAML files or folders
    #[arg(long, required = true, value_name = "FILE")]
    config: Vec<PathBuf>,
    /// Read /proc and /sys below this folder
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

/// An agent that is configured but not started, with its admin API and its fleet's settings. No guest has run yet,
/// so that the process can give up root first.
struct AgentSetup {
    agent: PreparedAgent,
    /// This node's host name, which is its default name in a fleet.
    hostname: String,
    /// The admin API. `None` means that the agent serves none.
    admin: Option<AdminServer>,
    /// The fleet to join. `None` means that the agent joins none.
    fleet: Option<FleetConfig>,
}

impl AgentSetup {
    /// Loads `.env` into the environment, and reads the configuration. `root` holds `/proc` and `/sys`, and `None`
    /// means `/`. With `keeps_state`, guests keep their state on disk.
    fn read(files: &[PathBuf], root: Option<&Path>, keeps_state: bool, warnings: &ConfigWarnings) -> Result<Self> {
        if let Some(root) = root {
            ensure!(root.is_dir(), "--root {} isn't a folder", root.display());
        }
        dotenv::load()?;
        let config = AgentConfig::from_root(&read_agent_files(files, warnings)?)?;

        let mut context = ProcessContext { keeps_state, ..process_context(root) };
        if config.main.user.is_some() && keeps_state && rustix::process::geteuid().is_root() {
            context.state_directory = Some(service_state_directory());
        }
        let hostname = context.host.name().to_owned();

        if let Some(fleet) = &config.fleet
            && config.trusted_keys.is_empty()
        {
            return Err(fleet.key_error(r#"a fleet needs "trusted_keys"; `runtime keys` makes one"#).into());
        }
        let admin = match &config.admin {
            Some(section) => Some(AdminServer::read(section)?),
            None => None,
        };
        let fleet = match &config.fleet {
            Some(section) => Some(FleetConfig::read(section)?),
            None => None,
        };
        Ok(Self { agent: PreparedAgent::new(config, context, sink_registry())?, hostname, admin, fleet })
    }

    /// Looks up the account that the configuration keys `user` and `group` name.
    fn account(&self) -> io::Result<UnixAccount> {
        let main = &self.agent.config().main;
        UnixAccount::find(main.user.as_deref(), main.group.as_deref())
    }

    /// Restricts the process to the CPUs in the configuration key `cpus`.
    fn pin_to_cpus(&self) -> Result<()> {
        let Some(cpus) = &self.agent.config().main.cpus else { return Ok(()) };
        let missing = ccrt_system::pin_to_cpus(cpus).context("can't run on the \"cpus\"")?;
        if !missing.is_empty() {
            tracing::warn!("of the \"cpus\", this node doesn't offer {missing:?}");
        }
        Ok(())
    }

    /// Opens everything that needs root, and then becomes the configured account. No guest has run yet.
    fn open_and_drop_privileges(&mut self, mode: RunMode) -> Result<()> {
        let account = self.account()?;
        if account.differs_from_process()
            && let Some(folder) = self.agent.state_directory()
            && let Err(error) = account.chown_folder(folder, STATE_ENTRIES)
        {
            tracing::warn!("can't give {} to the \"user\": {error}", folder.display());
        }

        self.agent.open_hardware();
        if let Some(admin) = &mut self.admin {
            admin.open()?;
        }
        if account.differs_from_process() {
            self.agent.open_peers(mode)?;
            account.switch_to().context("can't become the configured \"user\" and \"group\"")?;
        }
        Ok(())
    }
}

/// Runs the agent until a signal stops it, or for one round. The outcome is a failure if a message was lost.
pub(crate) fn run(args: &RunArgs) -> Result<CommandOutcome> {
    let mode = if args.once { RunMode::Once } else { RunMode::Forever };
    let signals = AgentSignals::catch_reloads(args.config.clone(), mode)?;
    let (agent, hostname, admin, fleet) = with_warnings(|warnings| -> Result<_> {
        let keeps_state = true;
        let mut setup = AgentSetup::read(&args.config, args.root.as_deref(), keeps_state, warnings)?;
        if mode == RunMode::Once {
            setup.admin = None;
            setup.fleet = None;
        }
        setup.pin_to_cpus()?;
        setup.open_and_drop_privileges(mode)?;
        Ok((setup.agent.start_guests()?, setup.hostname, setup.admin, setup.fleet))
    })?;

    signals.forward_to(agent.handle())?;
    systemd::start_status_reports(agent.handle())?;
    // The admin API and the membership last until these variables are dropped.
    let _admin = match admin {
        Some(admin) => Some(admin.start(agent.handle())?),
        None => None,
    };
    let _membership = match fleet {
        Some(fleet) => Some(FleetMembership::join(fleet, &hostname, agent.handle())?),
        None => None,
    };
    release_startup_memory_later();

    let summary = agent.run(mode)?;
    tracing::debug!("{summary:?}");
    Ok(CommandOutcome::success_if(summary.lost == 0))
}

/// Soon gives back the memory that only the start has needed. If no thread can be started for that, the memory stays.
fn release_startup_memory_later() {
    let _ = std::thread::Builder::new().name("settling".into()).spawn(|| {
        std::thread::sleep(STARTUP_TIME);
        ccrt_system::release_startup_pages();
    });
}

/// Configures an agent with its guests and probes its collectors, but doesn't run it.
pub(crate) fn check(args: &CheckArgs) -> Result<CommandOutcome> {
    let mut agent = with_warnings(|warnings| -> Result<_> {
        let keeps_state = false;
        let setup = AgentSetup::read(&args.config, args.root.as_deref(), keeps_state, warnings)?;
        if let Err(error) = setup.account() {
            tracing::warn!("{error}");
        }
        Ok(setup.agent.start_guests()?)
    })?;
    agent.probe();
    tracing::info!("the configuration is valid");
    Ok(CommandOutcome::Success)
}
