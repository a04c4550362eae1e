//! Connects `runtime module` to the fleet that an agent's configuration names.
//!
//! A fleet is a set of agents whose modules are changed together. An order is the signed record that tells them which
//! version of a module to run.

use std::path::Path;

use anyhow::{Context, Result};
use ccrt_api::fleet::{FleetConfig, RolloutClient};
use ccrt_auth::PublicKey;
use ccrt_config::AgentConfig;

use super::arguments::ModuleTargetArgs;
use crate::agent_config::read_agent_files;
use crate::dotenv;
use crate::key_file::read_key_file;
use crate::logging::with_warnings;

/// The settings with which `runtime module` reaches a fleet and checks its orders, from an agent's configuration.
pub(super) struct FleetAccess {
    pub(super) fleet: FleetConfig,
    /// The keys whose signatures the fleet's agents accept.
    trusted_keys: Vec<PublicKey>,
}

impl FleetAccess {
    /// Reads an agent's main file, which must have the section `fleet`.
    pub(super) fn read(file: &Path) -> Result<Self> {
        dotenv::load()?;
        with_warnings(|warnings| {
            let config = AgentConfig::from_root(&read_agent_files(&[file.into()], warnings)?)?;
            let section = config.fleet.as_ref().with_context(|| format!("{} has no \"fleet\"", file.display()))?;
            let fleet = FleetConfig::read(section)?;
            let trusted_keys = config.trusted_keys.iter().map(|key| key.parsed()).collect::<Result<_, _>>()?;
            Ok(Self { fleet, trusted_keys })
        })
    }
}

/// Connects to the fleet to change the module `name`. `None` means that the target is a single agent.
///
/// With `starts_over`, a stored order that the agents wouldn't trust is replaced, instead of being an error.
pub(super) fn rollout_client(
    target: &ModuleTargetArgs,
    name: &str,
    starts_over: bool,
) -> Result<Option<RolloutClient>> {
    let (Some(config_file), Some(key_file)) = (&target.fleet, &target.key) else { return Ok(None) };
    let FleetAccess { fleet, trusted_keys } = FleetAccess::read(config_file)?;
    let key = read_key_file(key_file)?;
    Ok(Some(RolloutClient::new(&fleet, name, key, &trusted_keys, &operator_name(), starts_over)?))
}

/// Returns the name under which a change is recorded: the user who has called `sudo`, or else the process's user.
fn operator_name() -> String {
    std::env::var("SUDO_USER").unwrap_or_else(|_| ccrt_system::user_name(rustix::process::getuid().as_raw()))
}
