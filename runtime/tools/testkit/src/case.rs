//! Finds the test cases in a folder, and runs one case against its expected output.
//!
//! A case tests a *guest* (a running WebAssembly module) over one or more *rounds* (simulated intervals). A series'
//! *tier* is the way in which it passes the guest: by a plan (one decision for the whole series, such as "drop"), as
//! rows of numbers, or as whole messages.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::Message;
use ccrt_sandbox::Module;

use crate::compare::diff_messages;
use crate::harness::{GuestHarness, WHOLE_ROUND};
use crate::lines::{format_messages, read_messages};
use crate::options::TestOptions;
use crate::report::SeriesTier;
use crate::scenario::TestScenario;

/// One test of a guest, given as the paths of its input, its expected output and its settings.
#[derive(Clone, Debug, Default)]
pub struct TestCase {
    /// The name that the report shows.
    pub name: String,
    /// The file with the line protocol to send to the guest. `None` means no input, as for a collector.
    pub input: Option<PathBuf>,
    /// The file with the line protocol that the guest must produce.
    pub expected: PathBuf,
    /// The JSON file with the guest's configuration and the mocks (stand-ins for files, commands and sockets). `None`
    /// means the defaults.
    pub settings: Option<PathBuf>,
}

impl TestCase {
    /// Returns the cases in `folder`, sorted by name. A case's files are `NAME.in.lp`, `NAME.out.lp` and `NAME.json`.
    pub fn find(folder: &Path) -> Result<Vec<Self>> {
        let mut names = BTreeSet::new();
        for entry in folder.read_dir().with_context(|| format!("can't read {}", folder.display()))? {
            let file_name = entry?.file_name().to_string_lossy().into_owned();
            for suffix in [".in.lp", ".out.lp", ".json"] {
                if let Some(name) = file_name.strip_suffix(suffix) {
                    names.insert(name.to_owned());
                }
            }
        }
        Ok(names.into_iter().map(|name| Self::in_folder(folder, name)).collect())
    }

    fn in_folder(folder: &Path, name: String) -> Self {
        Self {
            input: if_exists(folder.join(format!("{name}.in.lp"))),
            expected: folder.join(format!("{name}.out.lp")),
            settings: if_exists(folder.join(format!("{name}.json"))),
            name,
        }
    }

    /// Returns a case without any files.
    pub(crate) fn with_default_settings() -> Self {
        Self { name: "defaults".into(), ..Self::default() }
    }

    /// Reads the case's settings and input, and logs the warnings about its settings.
    pub(crate) fn load_scenario(&self, module: &Module) -> Result<TestScenario> {
        let warnings = ConfigWarnings::default();
        let root = match &self.settings {
            Some(path) => ConfigNode::read(path, &warnings)?,
            None => ConfigNode::parse("config", "{}", &warnings)?,
        };
        let scenario = TestScenario::load(&self.name, &root, self.input.as_deref(), module)?;

        // Starting the guest once adds its own warnings about its configuration.
        let _ = GuestHarness::start(module, &scenario);
        for warning in warnings.take() {
            tracing::warn!("{warning}");
        }
        Ok(scenario)
    }

    /// Runs the case, and adds the tier of each input series to `tiers`, even if the case fails.
    /// A case that passes may return a note for the report.
    pub(crate) fn run(
        &self,
        module: &Module,
        scenario: &TestScenario,
        options: &TestOptions,
        tiers: &mut Vec<SeriesTier>,
    ) -> Result<Option<String>> {
        let mut harness = GuestHarness::start(module, scenario)?;
        let actual = harness.run_all_rounds(scenario, WHOLE_ROUND)?;
        for series in scenario.messages().map(Message::series) {
            if let Some(tier) = harness.tier_name(series) {
                tiers.push(SeriesTier { series: series.to_string(), tier });
            }
        }

        let failures = harness.failure_count();
        let expected_failures = scenario.expected_failures;
        if failures != expected_failures {
            let message = format!("the guest had {failures} failure(s), and the case expects {expected_failures}");
            bail!(harness.append_guest_log(&message));
        }

        check_counters_and_tables(&harness, scenario)?;

        let expected = match read_messages(&self.expected, scenario.start) {
            Ok(expected) => expected,
            Err(_) if options.update => return self.update_expected_output(&actual).map(Some),
            Err(error) if self.expected.exists() => return Err(error),
            Err(error) => return Err(error.context("--update would write the expected output")),
        };
        match diff_messages(&expected, &actual, scenario.tolerance.unwrap_or(options.tolerance)) {
            None => Ok(note_on_late_samples(&harness, scenario)),
            Some(_) if options.update => self.update_expected_output(&actual).map(Some),
            Some(diff) => bail!(harness.append_guest_log(&diff)),
        }
    }

    /// Writes `actual` to the file of expected output, and returns a note that says so.
    fn update_expected_output(&self, actual: &[Message]) -> Result<String> {
        let path = self.expected.display();
        std::fs::write(&self.expected, format_messages(actual)).with_context(|| format!("can't write {path}"))?;
        Ok(format!("updated {path}"))
    }
}

/// Checks the counters and the published tables that the case names.
fn check_counters_and_tables(harness: &GuestHarness, scenario: &TestScenario) -> Result<()> {
    let statistics = harness.statistics();
    for (name, expected) in &scenario.expected_counters {
        let actual = match (statistics.counters.get(name), name.as_str()) {
            (Some(&count), _) => count,
            (None, "late") => statistics.late,
            (None, "early") => statistics.early,
            (None, _) => 0,
        };
        if actual != *expected {
            bail!(
                harness.append_guest_log(&format!("the counter {name} is {actual}, and the case expects {expected}"))
            );
        }
    }
    for (name, expected) in &scenario.expected_tables {
        let actual = harness.table_rows(name);
        if actual != *expected {
            let [actual, expected] = [&actual, expected].map(|rows| serde_json::to_string(rows).unwrap_or_default());
            bail!(harness.append_guest_log(&format!("the table {name} is {actual}, and the case expects {expected}")));
        }
    }
    Ok(())
}

/// Returns a note if an aggregator has had late samples that the case doesn't expect.
fn note_on_late_samples(harness: &GuestHarness, scenario: &TestScenario) -> Option<String> {
    let late = harness.statistics().late;
    if late == 0 || scenario.expected_counters.iter().any(|(name, _)| name == "late") {
        return None;
    }
    Some(match scenario.settings.window {
        Some(_) => format!("{late} late samples were left out; see \"grace\""),
        None => format!("{late} late samples counted for the wrong interval; see \"window\" and \"grace\""),
    })
}

fn if_exists(path: PathBuf) -> Option<PathBuf> {
    if path.exists() { Some(path) } else { None }
}
