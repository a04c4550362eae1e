//! Tests a guest (a running WebAssembly module) on the same host code that the agent runs.
//!
//! A [`TestCase`] names the files with a guest's input, its expected output, and its settings and mocks.
//! [`test`] runs the cases, and then the checks that must hold for any guest. The resulting [`TestReport`]
//! displays as text for people, and converts to JUnit XML or JSON for CI.
//!
//! A *mock* is a fixed answer to one of the guest's calls to the host. A *scenario* is a case that has been loaded.

mod case;
mod case_file;
mod checks;
mod clock_lines;
mod compare;
mod costs;
mod harness;
mod lines;
mod mocks;
mod options;
mod report;
mod scenario;
mod soak;

use ccrt_sandbox::{GuestKind, Module};

pub use case::TestCase;
pub use options::TestOptions;
pub use report::TestReport;

use crate::harness::GuestHarness;

/// Runs each case and each general check, every one on a fresh instance of the module.
pub fn test(module: &Module, cases: &[TestCase], options: &TestOptions) -> TestReport {
    let mut report = TestReport::default();
    let mut scenarios = Vec::new();

    for case in cases {
        let mut tiers = Vec::new();
        report.run_case(&case.name, || {
            let scenario = case.load_scenario(module)?;
            scenarios.push(scenario.clone());
            case.run(module, &scenario, options, &mut tiers)
        });
        report.series_tiers.extend(tiers);
    }
    if cases.is_empty() {
        report.run_case("cases", || anyhow::bail!("there is no case; a case is NAME.in.lp and NAME.out.lp"));
        // The general checks still run, with the default settings.
        if let Ok(scenario) = TestCase::with_default_settings().load_scenario(module) {
            scenarios.push(scenario);
        }
    }

    // If the guest refuses a scenario's configuration, that case has failed already.
    scenarios.retain(|scenario| GuestHarness::start(module, scenario).is_ok());
    checks::run(module, &scenarios, &mut report);
    if let Some(largest) = scenarios.iter().max_by_key(|scenario| scenario.messages().count()) {
        soak::run(module, largest, options, &mut report);
    }
    // Measuring a guest that traps would take long and say nothing.
    let has_passed = report.passed();
    for scenario in &scenarios {
        if has_passed
            && scenario.kind == GuestKind::Processor
            && let Err(error) = costs::measure(module, scenario, &mut report)
        {
            tracing::warn!("can't measure the cost of a message: {error:#}");
        }
    }
    report
}
