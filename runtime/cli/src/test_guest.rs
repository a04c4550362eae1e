//! Implements `runtime test-guest`, which runs a WebAssembly module (a *guest*) against test cases.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use ccrt_config::ByteSize;
use ccrt_testkit::{TestCase, TestOptions};

use crate::guest::load_module;
use crate::outcome::CommandOutcome;
use crate::text_io::print;
use crate::value_parsers::parse_config_value;

/// The arguments of `runtime test-guest`.
#[derive(clap::Args)]
pub(crate) struct TestGuestArgs {
    /// The component
    module: PathBuf,
    /// A folder with NAME.in.lp, NAME.out.lp and optionally NAME.json for each case
    #[arg(long, value_name = "DIR", required_unless_present = "expect", conflicts_with_all = ["input", "expect", "settings"])]
    cases: Option<PathBuf>,
    /// A single case's input
    #[arg(long, value_name = "FILE", requires = "expect")]
    input: Option<PathBuf>,
    /// A single case's expected output
    #[arg(long, value_name = "FILE")]
    expect: Option<PathBuf>,
    /// A single case's configuration and mocks
    #[arg(long, value_name = "FILE", requires = "expect")]
    settings: Option<PathBuf>,
    /// How far floats may differ, relative to their size
    #[arg(long, value_name = "NUMBER", default_value = "1e-9")]
    tolerance: f64,
    /// Write each case's actual output as its expected one
    #[arg(long)]
    update: bool,
    /// Fail if the guest takes longer for a message of a known series, such as 5us
    #[arg(long, value_name = "TIME", value_parser = parse_config_value::<Duration>)]
    max_time_per_message: Option<Duration>,
    /// Fail if the guest needs more memory, such as 32MiB
    #[arg(long, value_name = "SIZE", value_parser = parse_config_value::<ByteSize>)]
    max_memory: Option<ByteSize>,
    /// Write a report in JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write a report in JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

/// Tests the module, prints the report, and writes it to the files that the flags name.
pub(crate) fn test_guest(args: &TestGuestArgs) -> Result<CommandOutcome> {
    let module = load_module(&args.module)?;
    let cases = find_cases(args)?;
    let options = TestOptions {
        tolerance: args.tolerance,
        update: args.update,
        time_per_message: args.max_time_per_message,
        memory: args.max_memory.map(|size| size.0),
    };
    let report = ccrt_testkit::test(&module, &cases, &options);

    print(&report.to_string())?;
    if let Some(path) = &args.junit {
        write_report(path, &report.to_junit(&args.module.to_string_lossy()))?;
    }
    if let Some(path) = &args.json {
        write_report(path, &report.to_json())?;
    }
    Ok(CommandOutcome::success_if(report.passed()))
}

/// Returns the cases in the folder `--cases`, or else the single case of `--expect`.
fn find_cases(args: &TestGuestArgs) -> Result<Vec<TestCase>> {
    if let Some(folder) = &args.cases {
        return TestCase::find(folder);
    }
    let Some(expected) = &args.expect else { return Ok(Vec::new()) };
    Ok(vec![TestCase {
        name: args.input.as_ref().unwrap_or(expected).display().to_string(),
        input: args.input.clone(),
        expected: expected.clone(),
        settings: args.settings.clone(),
    }])
}

fn write_report(path: &Path, text: &str) -> Result<()> {
    std::fs::write(path, text).with_context(|| format!("can't write {}", path.display()))
}
