//! `runtime run` and `runtime check`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use ccrt_agent::{Agent, Mode, Surroundings};
use ccrt_config::{Node, read_main_files};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::Verdict;
use crate::logging::with_warnings;
use crate::surroundings::surroundings;

const TIME_TO_KILL_COMMANDS: std::time::Duration = std::time::Duration::from_millis(200);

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

fn configure(config: &[PathBuf], root: Option<&Path>, keeps_state: bool) -> Result<Agent> {
    if let Some(root) = root {
        ensure!(root.is_dir(), "--root {} isn't a folder", root.display());
    }
    with_warnings(|warnings| {
        let config = if config.is_empty() {
            Node::parse("default.json", DEFAULT_CONFIG, warnings)
        } else {
            read_main_files(config, warnings)
        }?;
        Ok(Agent::configure(&config, Surroundings { keeps_state, ..surroundings(root) })?)
    })
}

pub(crate) fn run(options: &RunOptions) -> Result<Verdict> {
    let agent = configure(&options.config, options.root.as_deref(), true)?;
    let (inlet, mut signals) = (agent.inlet(), signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGTERM])?);
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        let mut signals = signals.forever();
        signals.next();
        inlet.stop();
        // Whoever asks twice doesn't want to wait for the sinks.
        let second = signals.next()?;
        ccrt_system::cancel_commands();
        std::thread::sleep(TIME_TO_KILL_COMMANDS);
        Some(signal_hook::low_level::emulate_default_handler(second))
    })?;
    let summary = agent.run(if options.once { Mode::Once } else { Mode::Forever })?;
    tracing::debug!("{summary:?}");
    Ok(Verdict::success_if(summary.lost == 0))
}

pub(crate) fn check(options: &CheckOptions) -> Result<Verdict> {
    configure(&options.config, options.root.as_deref(), false)?.probe();
    tracing::info!("the configuration is valid");
    Ok(Verdict::Success)
}
