//! `runtime collectors` and `runtime likwid-group`.

use std::path::PathBuf;

use anyhow::Result;
use ccrt_config::{ConfigNode, ConfigWarnings};

use crate::columns::align;
use crate::surroundings::surroundings;
use crate::{Verdict, print};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Read /proc and /sys below this folder
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct GroupOptions {
    /// A performance group, such as /usr/share/likwid/perfgroups/zen3/MEM.txt
    file: PathBuf,
}

pub(crate) fn collectors(options: &Options) -> Result<Verdict> {
    let host = surroundings(options.root.as_deref()).host;
    let empty = ConfigNode::parse("defaults", "{}", &ConfigWarnings::default())?;
    let row = |name: &str| {
        let collector = empty.table().and_then(|options| ccrt_collectors::configure(name, options, host.clone()));
        let probed = collector
            .map_err(|problem| problem.to_string())
            .and_then(|mut collector| collector.probe().map_err(|failure| failure.0));
        [name.to_owned(), if probed.is_ok() { "yes" } else { "no" }.into(), probed.err().unwrap_or_default()]
    };
    let mut rows: Vec<_> = ccrt_collectors::names().map(row).collect();
    rows.push(["self", "yes", ""].map(String::from));
    rows.sort();
    rows.insert(0, ["COLLECTOR", "WORKS", "WHY NOT"].map(String::from));
    print(&align(&rows)).map(|()| Verdict::Success)
}

pub(crate) fn likwid_group(GroupOptions { file }: &GroupOptions) -> Result<Verdict> {
    print(&ccrt_collectors::convert_likwid_group(&file.to_string_lossy(), &crate::read_text(file)?)?)
        .map(|()| Verdict::Success)
}
