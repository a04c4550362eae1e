//! Implements `runtime collectors` and `runtime likwid-group`.
//!
//! LIKWID is a tool that reads a CPU's performance counters. A performance group is its file of counters and
//! formulas.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_system::Host;

use crate::columns::align_columns;
use crate::outcome::CommandOutcome;
use crate::process_context::process_context;
use crate::text_io::{print, read_text};

/// The arguments of `runtime collectors`.
#[derive(clap::Args)]
pub(crate) struct CollectorsArgs {
    /// Read /proc and /sys below this folder
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

/// The arguments of `runtime likwid-group`.
#[derive(clap::Args)]
pub(crate) struct LikwidGroupArgs {
    /// A performance group, such as /usr/share/likwid/perfgroups/zen3/MEM.txt
    file: PathBuf,
}

/// Prints for each collector whether it works on this node with its default options.
pub(crate) fn collectors(args: &CollectorsArgs) -> Result<CommandOutcome> {
    let host = process_context(args.root.as_deref()).host;
    let no_options = ConfigNode::parse("defaults", "{}", &ConfigWarnings::default())?;

    // The collector `self` belongs to the agent, and always works.
    let mut rows = vec![["self", "yes", ""].map(String::from)];
    for name in ccrt_collectors::names() {
        match probe(name, &no_options, host.clone()) {
            Ok(()) => rows.push([name.to_owned(), "yes".into(), String::new()]),
            Err(reason) => rows.push([name.to_owned(), "no".into(), reason]),
        }
    }
    rows.sort();
    rows.insert(0, ["COLLECTOR", "WORKS", "WHY NOT"].map(String::from));

    print(&align_columns(&rows))?;
    Ok(CommandOutcome::Success)
}

/// Configures the collector `name` and tries it once. The error says why it doesn't work.
fn probe(name: &str, options: &ConfigNode, host: Arc<Host>) -> Result<(), String> {
    let reader = options.object_reader().map_err(|error| error.to_string())?;
    let mut collector = ccrt_collectors::configure(name, reader, host).map_err(|error| error.to_string())?;
    collector.probe().map_err(|error| error.0)
}

/// Prints one of LIKWID's performance groups as configuration for the collector `likwid`.
pub(crate) fn likwid_group(args: &LikwidGroupArgs) -> Result<CommandOutcome> {
    let group = read_text(&args.file)?;
    print(&ccrt_collectors::convert_likwid_group(&args.file.to_string_lossy(), &group)?)?;
    Ok(CommandOutcome::Success)
}
