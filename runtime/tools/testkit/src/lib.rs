//! Tests a guest on the host code that the agent runs.
//!
//! A [`TestCase`] is input, expected output and mocks, in files. [`test`] runs the cases, and then the
//! checks that hold for any guest. The [`TestReport`] is for people, or in JUnit XML or JSON for CI.

mod case;
mod checks;
mod compare;
mod mocks;
mod report;
mod script;
mod soak;
mod stage;

use std::time::Duration;

use ccrt_sandbox::Module;

pub use case::TestCase;
pub use report::TestReport;

/// How to test.
#[derive(Clone, Debug)]
pub struct TestOptions {
    /// How far floats may differ, relative to their size, unless a case says otherwise.
    pub tolerance: f64,
    /// Write each case's actual output as its expected one.
    pub update: bool,
    /// The budget for the guest's time, once its series are known.
    pub time_per_message: Option<Duration>,
    /// The budget for its memory, in bytes.
    pub memory: Option<usize>,
}

/// Runs each case and each check on a fresh instance.
pub fn test(module: &Module, cases: &[TestCase], options: &TestOptions) -> TestReport {
    let mut report = TestReport::default();
    let mut scripts = Vec::new();
    if cases.is_empty() {
        report.add("cases", || anyhow::bail!("there is no case; a case is NAME.in.lp and NAME.out.lp"));
    }
    for case in cases {
        let mut tiers = Vec::new();
        report.add(&case.name, || {
            let script = case.script(module)?;
            scripts.push(script.clone());
            case.run(module, &script, options, &mut tiers)
        });
        report.tiers.extend(tiers);
    }
    if cases.is_empty() {
        scripts.extend(TestCase::empty().script(module));
    }
    // A guest that refuses a configuration has failed already.
    scripts.retain(|script| stage::Stage::new(module, script).is_ok());
    checks::run(module, &scripts, &mut report);
    if let Some(script) = scripts.iter().max_by_key(|script| script.messages().count()) {
        soak::run(module, script, options, &mut report);
    }
    report
}
