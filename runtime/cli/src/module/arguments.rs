//! Declares the command line of `runtime module`.
//!
//! A module is WebAssembly code that an agent runs, and its file is a component. A shadow is a candidate version that
//! runs on a copy of the traffic, with no effect. A fleet is a set of agents whose modules are changed together. A
//! rollout gives a version to a few of them first (the canaries), and waits for the soak time before it goes on.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use ccrt_api::fleet::{Canaries, NodeSelection, RolloutOptions};
use ccrt_config::expand_host_list;

use crate::agent_connection::AgentConnectionArgs;
use crate::value_parsers::parse_duration;

/// The subcommands of `runtime module`.
#[derive(clap::Subcommand)]
pub(crate) enum ModuleCommand {
    /// Upload a module, and swap it in or run it as a shadow
    Push(Box<PushArgs>),
    /// Show what runs, and what a shadow would change
    List {
        /// Only this module
        name: Option<String>,
        /// Print all that is known, as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        connection: AgentConnectionArgs,
        /// Show the nodes of the fleet that this configuration names
        #[arg(long, value_name = "FILE")]
        fleet: Option<PathBuf>,
    },
    /// Make the shadow the active version; in a fleet, also finish or widen a rollout
    Promote {
        /// Its key in "modules"
        name: String,
        #[command(flatten)]
        target: ModuleTargetArgs,
        #[command(flatten)]
        rollout: RolloutArgs,
    },
    /// Return to the version before the active one
    Rollback {
        /// Its key in "modules"
        name: String,
        #[command(flatten)]
        target: ModuleTargetArgs,
    },
    /// Forget all uploads, and return to the configured module
    Remove {
        /// Its key in "modules"
        name: String,
        /// Forget only the shadow
        #[arg(long)]
        shadow: bool,
        #[command(flatten)]
        target: ModuleTargetArgs,
    },
    /// Write FILE.sig, which `push` sends along
    Sign {
        #[command(flatten)]
        module: ModuleFileArgs,
        /// Must be above every version that the agent has had
        #[arg(long, value_name = "N")]
        version: u64,
        /// The file of `runtime keys`
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
}

/// The arguments that name a module, its component and its settings.
#[derive(clap::Args)]
pub(crate) struct ModuleFileArgs {
    /// Its key in "modules"
    pub(super) name: String,
    /// The component
    pub(super) file: PathBuf,
    /// JSON that replaces the module's "config"
    #[arg(long, value_name = "FILE")]
    pub(super) settings: Option<PathBuf>,
}

/// The arguments of `runtime module push`.
#[derive(clap::Args)]
pub(crate) struct PushArgs {
    #[command(flatten)]
    pub(super) module: ModuleFileArgs,
    /// [default: that of FILE.sig, or the next]
    #[arg(long, value_name = "N")]
    pub(super) version: Option<u64>,
    /// Run it on a copy of the traffic, with no effect
    #[arg(long)]
    pub(super) shadow: bool,
    #[command(flatten)]
    pub(super) target: ModuleTargetArgs,
    #[command(flatten)]
    pub(super) rollout: RolloutArgs,
}

/// The arguments that say whether a change goes to one agent or to a fleet.
#[derive(clap::Args)]
pub(crate) struct ModuleTargetArgs {
    #[command(flatten)]
    pub(super) connection: AgentConnectionArgs,
    /// Work on the fleet that this configuration names, rather than on one agent
    #[arg(long, value_name = "FILE", requires = "key")]
    pub(super) fleet: Option<PathBuf>,
    /// The file of `runtime keys`, to sign with
    #[arg(long, value_name = "FILE")]
    pub(super) key: Option<PathBuf>,
    /// How long a node of the fleet may take to confirm
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_duration, requires = "fleet")]
    timeout: Duration,
}

/// The arguments that say which nodes of a fleet get a version, and in which stages.
#[derive(clap::Args)]
pub(crate) struct RolloutArgs {
    /// Only these nodes, such as n[001-064]
    #[arg(long, value_name = "LIST", value_parser = expand_host_list, requires = "fleet")]
    hosts: Option<BTreeSet<String>>,
    /// Only about this share of the nodes
    #[arg(long, value_name = "N", value_parser = parse_percent, requires = "fleet")]
    percent: Option<f64>,
    /// The nodes that go first, or their number [default: one in twenty]
    #[arg(long, value_name = "LIST|N", value_parser = parse_canaries, requires = "fleet")]
    canaries: Option<Canaries>,
    /// How long each stage must go without a failure; give it several intervals
    #[arg(long, value_name = "TIME", default_value = "3m", value_parser = parse_duration, requires = "fleet")]
    soak: Duration,
}

/// Parses a number from 0 to 100, with or without a percent sign.
fn parse_percent(text: &str) -> Result<f64> {
    match text.trim_end_matches('%').parse::<f64>() {
        Ok(percent) if (0.0..=100.0).contains(&percent) => Ok(percent),
        _ => bail!("expected 0 to 100"),
    }
}

/// Parses a number of nodes, or else a list of hosts.
fn parse_canaries(text: &str) -> Result<Canaries, String> {
    match text.parse() {
        Ok(count) => Ok(Canaries::Count(count)),
        Err(_) => Ok(Canaries::Hosts(expand_host_list(text)?)),
    }
}

impl ModuleTargetArgs {
    /// Returns the options of a change to the fleet. Without `rollout`, it has no chosen canaries and no soak time.
    pub(super) fn rollout_options(&self, rollout: Option<&RolloutArgs>) -> RolloutOptions {
        let canaries = rollout.and_then(|rollout| rollout.canaries.clone());
        let soak = rollout.map_or(Duration::ZERO, |rollout| rollout.soak);
        RolloutOptions { canaries, soak, report_timeout: self.timeout }
    }
}

impl RolloutArgs {
    /// Returns the nodes that `--hosts` and `--percent` select, or `None` if neither flag is given.
    pub(super) fn selection(&self) -> Option<NodeSelection> {
        if self.hosts.is_none() && self.percent.is_none() {
            return None;
        }
        // 100 percent is no restriction.
        let percent = self.percent.filter(|&percent| percent < 100.0);
        Some(NodeSelection { hosts: self.hosts.clone(), percent })
    }
}
