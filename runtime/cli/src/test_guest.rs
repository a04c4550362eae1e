//! `runtime test-guest`.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use ccrt_agent::Modules;

use crate::Verdict;
use crate::surroundings::surroundings;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The component
    module: PathBuf,
    /// A folder with NAME.in.lp, NAME.out.lp and optionally NAME.json for each case
    #[arg(long, value_name = "DIR")]
    cases: PathBuf,
}

pub(crate) fn test_guest(options: &Options) -> Result<Verdict> {
    let module = Modules::new(surroundings(None)).load(&options.module).map_err(|message| anyhow!(message))?;
    let report = ccrt_testkit::run_cases(&module, &ccrt_testkit::find_cases(&options.cases)?);
    print!("{report}");
    Ok(Verdict::success_if(report.passed()))
}
