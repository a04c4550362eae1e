//! The command line of `runtime module`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use ccrt_api::fleet::{Canaries, FleetConfig, NodeSelection, RolloutClient, RolloutOptions};
use ccrt_auth::PublicKey;
use ccrt_config::{AgentConfig, expand_host_list};

use crate::arguments::duration;
use crate::keys::read_key;
use crate::logging::with_warnings;
use crate::run::read_configuration;
use crate::{dotenv, remote};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Upload a module, and swap it in or run it as a shadow
    Push(Box<Push>),
    /// Show what runs, and what a shadow would change
    List {
        /// Only this module
        name: Option<String>,
        /// Print all that is known, as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        remote: remote::Options,
        /// Show the nodes of the fleet that this configuration names
        #[arg(long, value_name = "FILE")]
        fleet: Option<PathBuf>,
    },
    /// Make the shadow the active version; in a fleet, also finish or widen a rollout
    Promote {
        /// Its key in "modules"
        name: String,
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        nodes: Nodes,
    },
    /// Return to the version before the active one
    Rollback {
        /// Its key in "modules"
        name: String,
        #[command(flatten)]
        target: Target,
    },
    /// Forget all uploads, and return to the configured module
    Remove {
        /// Its key in "modules"
        name: String,
        /// Forget only the shadow
        #[arg(long)]
        shadow: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Write FILE.sig, which `push` sends along
    Sign {
        #[command(flatten)]
        code: Code,
        /// Must be above every version that the agent has had
        #[arg(long, value_name = "N")]
        version: u64,
        /// The file of `runtime keys`
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
}

#[derive(clap::Args)]
pub(crate) struct Code {
    /// Its key in "modules"
    pub(super) name: String,
    /// The component
    pub(super) file: PathBuf,
    /// JSON that replaces the module's "config"
    #[arg(long, value_name = "FILE")]
    pub(super) settings: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct Push {
    #[command(flatten)]
    pub(super) code: Code,
    /// [default: that of FILE.sig, or the next]
    #[arg(long, value_name = "N")]
    pub(super) version: Option<u64>,
    /// Run it on a copy of the traffic, with no effect
    #[arg(long)]
    pub(super) shadow: bool,
    #[command(flatten)]
    pub(super) target: Target,
    #[command(flatten)]
    pub(super) nodes: Nodes,
}

#[derive(clap::Args)]
pub(crate) struct Target {
    #[command(flatten)]
    pub(super) remote: remote::Options,
    /// Work on the fleet that this configuration names, rather than on one agent
    #[arg(long, value_name = "FILE", requires = "key")]
    fleet: Option<PathBuf>,
    /// The file of `runtime keys`, to sign with
    #[arg(long, value_name = "FILE")]
    pub(super) key: Option<PathBuf>,
    /// How long a node of the fleet may take to confirm
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = duration, requires = "fleet")]
    timeout: Duration,
}

#[derive(clap::Args)]
pub(crate) struct Nodes {
    /// Only these nodes, such as n[001-064]
    #[arg(long, value_name = "LIST", value_parser = expand_host_list, requires = "fleet")]
    hosts: Option<BTreeSet<String>>,
    /// Only about this share of the nodes
    #[arg(long, value_name = "N", value_parser = percent, requires = "fleet")]
    percent: Option<f64>,
    /// The nodes that go first, or their number [default: one in twenty]
    #[arg(long, value_name = "LIST|N", value_parser = canaries, requires = "fleet")]
    canaries: Option<Canaries>,
    /// How long each stage must go without a failure; give it several intervals
    #[arg(long, value_name = "TIME", default_value = "3m", value_parser = duration, requires = "fleet")]
    soak: Duration,
}

fn percent(text: &str) -> Result<f64> {
    text.trim_end_matches('%').parse().ok().filter(|share| (0.0..=100.0).contains(share)).context("expected 0 to 100")
}

fn canaries(text: &str) -> Result<Canaries, String> {
    text.parse().map(Canaries::Count).or_else(|_| expand_host_list(text).map(Canaries::Hosts))
}

/// The fleet of a configuration, and the keys that its agents trust.
pub(super) fn read_fleet(file: &Path) -> Result<(FleetConfig, Vec<PublicKey>)> {
    dotenv::load()?;
    with_warnings(|warnings| {
        let config = AgentConfig::from_root(&read_configuration(&[file.into()], warnings)?)?;
        let fleet = config.fleet.as_ref().with_context(|| format!("{} has no \"fleet\"", file.display()))?;
        Ok((FleetConfig::read(fleet)?, config.trusted_keys.iter().map(|key| key.parsed()).collect::<Result<_, _>>()?))
    })
}

impl Target {
    /// Nothing if the target is one agent.
    pub(super) fn operator(&self, name: &str, starts_over: bool) -> Result<Option<RolloutClient>> {
        let (Some(config), Some(key)) = (&self.fleet, &self.key) else { return Ok(None) };
        let (fleet, trusted_keys) = read_fleet(config)?;
        let by =
            std::env::var("SUDO_USER").unwrap_or_else(|_| ccrt_system::user_name(rustix::process::getuid().as_raw()));
        Ok(Some(RolloutClient::new(&fleet, name, read_key(key)?, &trusted_keys, &by, starts_over)?))
    }

    pub(super) fn pace(&self, nodes: Option<&Nodes>) -> RolloutOptions {
        let (canaries, soak) = nodes.map(|nodes| (nodes.canaries.clone(), nodes.soak)).unwrap_or_default();
        RolloutOptions { canaries, soak, patience: self.timeout }
    }
}

impl Nodes {
    pub(super) fn selection(&self) -> Option<NodeSelection> {
        let selection =
            NodeSelection { hosts: self.hosts.clone(), percent: self.percent.filter(|&percent| percent < 100.0) };
        (self.hosts.is_some() || self.percent.is_some()).then_some(selection)
    }
}
