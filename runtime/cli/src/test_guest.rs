//! `runtime test-guest`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use ccrt_config::{ByteSize, ConfigNode, ConfigValue, ConfigWarnings, FromNode};
use ccrt_testkit::TestCase;

use crate::Verdict;

#[derive(clap::Args)]
pub(crate) struct Options {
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
    #[arg(long, value_name = "TIME", value_parser = as_in_files::<Duration>)]
    max_time_per_message: Option<Duration>,
    /// Fail if the guest needs more memory, such as 32MiB
    #[arg(long, value_name = "SIZE", value_parser = as_in_files::<ByteSize>)]
    max_memory: Option<ByteSize>,
    /// Write a report in JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write a report in JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

fn as_in_files<T: FromNode>(text: &str) -> Result<T, String> {
    let read = ConfigNode::parse("", "0", &ConfigWarnings::default())
        .and_then(|place| place.with_json(ConfigValue::Text(text.into())).get());
    read.map_err(|problem| {
        problem.to_string().lines().next().unwrap_or_default().trim_start_matches([':', '1', ' ']).to_owned()
    })
}

pub(crate) fn test_guest(options: &Options) -> Result<Verdict> {
    let module = crate::guest::load(&options.module)?;
    let single = |expected: &PathBuf| {
        let name = options.input.as_ref().unwrap_or(expected).display().to_string();
        vec![TestCase {
            name,
            input: options.input.clone(),
            expected: expected.clone(),
            settings: options.settings.clone(),
        }]
    };
    let cases = options
        .cases
        .as_deref()
        .map(TestCase::find)
        .transpose()?
        .or_else(|| options.expect.as_ref().map(single))
        .unwrap_or_default();
    let time_per_message = options.max_time_per_message;
    let memory = options.max_memory.map(|size| size.0);
    let report = ccrt_testkit::test(
        &module,
        &cases,
        &ccrt_testkit::TestOptions { tolerance: options.tolerance, update: options.update, time_per_message, memory },
    );
    crate::print(&report.to_string())?;
    for (path, text) in
        [(&options.junit, report.to_junit(&options.module.to_string_lossy())), (&options.json, report.to_json())]
    {
        if let Some(path) = path {
            std::fs::write(path, text).with_context(|| format!("can't write {}", path.display()))?;
        }
    }
    Ok(Verdict::success_if(report.passed()))
}
