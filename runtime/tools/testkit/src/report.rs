//! Collects the results of a test run, and formats them as text, JUnit XML or JSON.
//!
//! A *guest* is a running WebAssembly module. A *case* compares its output with a file, and a *check* tests what must
//! hold for any guest. The *soak* is a long run that measures time and memory. A *tier* is the way in which the guest
//! handles the messages of a series. On the *slow path*, a message crosses the sandbox with all its text.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::{Duration, Instant};

use anyhow::Result;
use ccrt_config::ByteSize;
use ccrt_sandbox::SlowPathCause;
use serde_json::{Value, json};

/// The version of the JSON report's format.
const JSON_VERSION: u32 = 1;

/// The number of series that the text lists for each tier. The JSON report has them all.
const MAX_LISTED_SERIES: usize = 5;

/// The name of the slow path, beside the names of the tiers.
pub(crate) const SLOW_PATH: &str = "slow path";

/// The result of one case or one general check, which the report shows as one entry.
struct GuestTestResult {
    name: String,
    /// The word `case` or `check`.
    class: &'static str,
    outcome: GuestTestOutcome,
    duration: Duration,
}

/// The verdict on a case or a check, with the text that the report prints below its name.
enum GuestTestOutcome {
    /// The test has passed. A note says what else it did, such as updating a file.
    Passed { note: Option<String> },
    /// The test has failed, for a reason that may have several lines.
    Failed { reason: String },
}

impl GuestTestResult {
    /// Returns the reason for the failure, or `None` if the test has passed.
    fn failure(&self) -> Option<&str> {
        match &self.outcome {
            GuestTestOutcome::Passed { .. } => None,
            GuestTestOutcome::Failed { reason } => Some(reason),
        }
    }

    fn to_json(&self) -> Value {
        let failure = self.failure();
        json!({"name": self.name, "class": self.class, "passed": failure.is_none(), "failure": failure})
    }

    /// Returns the line with the test's `testcase` element.
    fn to_junit(&self) -> String {
        let name = escape_xml(&self.name);
        let seconds = self.duration.as_secs_f64();
        let mut xml = format!(r#"    <testcase name="{name}" classname="{}" time="{seconds:.3}">"#, self.class);
        if let Some(reason) = self.failure() {
            let first_line = escape_xml(reason.lines().next().unwrap_or_default());
            xml += &format!(r#"<failure message="{first_line}">{}</failure>"#, escape_xml(reason));
        }
        xml + "</testcase>\n"
    }
}

/// An input series and its tier. The report lists these, so that a guest's author sees which series take a slow path.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SeriesTier {
    /// The series as line protocol writes it.
    pub(crate) series: String,
    /// A processor's `plan`, `numbers` or `messages`, or an aggregator's `selected` or `ignored`.
    pub(crate) tier: &'static str,
}

/// The time and memory that a guest needed at the end of its soak. The report shows them, and they are checked against
/// any limits in the options.
#[derive(Clone, Copy)]
pub(crate) struct MeasuredUsage {
    pub(crate) time_per_message: Duration,
    /// The guest's memory in bytes.
    pub(crate) memory: usize,
}

/// The results of all cases and checks of one guest. `Display` formats them for people.
#[derive(Default)]
pub struct TestReport {
    results: Vec<GuestTestResult>,
    /// The tier of each input series, over all cases.
    pub(crate) series_tiers: BTreeSet<SeriesTier>,
    /// The input series that take the slow path, each with the reason.
    pub(crate) slow_series: BTreeMap<String, SlowPathCause>,
    /// The time that a processor's message takes in each tier and on the slow path, with the host's share.
    pub(crate) cost_by_path: BTreeMap<&'static str, Duration>,
    /// True if a processor is asked about each series, and shares no plan between series.
    pub(crate) plans_each_series: bool,
    /// The measurements of the soak, or `None` if the soak didn't get that far.
    pub(crate) usage: Option<MeasuredUsage>,
}

impl TestReport {
    /// Runs a case and adds its result. A case that passes may return a note.
    pub(crate) fn run_case(&mut self, name: &str, case: impl FnOnce() -> Result<Option<String>>) {
        self.run_test("case", name, case);
    }

    /// Runs a general check and adds its result.
    pub(crate) fn run_check(&mut self, name: &str, check: impl FnOnce() -> Result<()>) {
        self.run_test("check", name, || check().map(|()| None));
    }

    fn run_test(&mut self, class: &'static str, name: &str, test: impl FnOnce() -> Result<Option<String>>) {
        let started_at = Instant::now();
        let outcome = match test() {
            Ok(note) => GuestTestOutcome::Passed { note },
            Err(error) => GuestTestOutcome::Failed { reason: format!("{error:#}") },
        };
        self.results.push(GuestTestResult { name: name.to_owned(), class, outcome, duration: started_at.elapsed() });
    }

    /// Returns true if no case and no check has failed.
    pub fn passed(&self) -> bool {
        self.failure_count() == 0
    }

    fn failure_count(&self) -> usize {
        self.results.iter().filter_map(GuestTestResult::failure).count()
    }

    /// Returns the report as JUnit XML, with a single suite.
    pub fn to_junit(&self, suite_name: &str) -> String {
        let counts = format!(r#"tests="{}" failures="{}" errors="0""#, self.results.len(), self.failure_count());

        let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
        xml += &format!("<testsuites name=\"test-guest\" {counts}>\n");
        xml += &format!("  <testsuite name=\"{}\" {counts}>\n", escape_xml(suite_name));
        for result in &self.results {
            xml += &result.to_junit();
        }
        xml + "  </testsuite>\n</testsuites>\n"
    }

    /// Returns the report as indented JSON.
    pub fn to_json(&self) -> String {
        let results: Vec<_> = self.results.iter().map(GuestTestResult::to_json).collect();
        let series: Vec<_> =
            self.series_tiers.iter().map(|entry| json!({"series": entry.series, "tier": entry.tier})).collect();
        let slow_series: Vec<_> = self
            .slow_series
            .iter()
            .map(|(series, cause)| json!({"series": series, "reason": cause.to_string()}))
            .collect();
        let costs: BTreeMap<_, _> =
            self.cost_by_path.iter().map(|(path, cost)| (path, cost.as_nanos() as u64)).collect();
        let report = json!({
            "version": JSON_VERSION,
            "passed": self.passed(),
            "results": results,
            "series": series,
            "slow_path": slow_series,
            "nanoseconds_per_message": self.usage.map(|usage| usage.time_per_message.as_nanos() as u64),
            "nanoseconds_by_path": costs,
            "memory_bytes": self.usage.map(|usage| usage.memory),
        });
        format!("{report:#}\n")
    }

    /// Writes the number of series in each tier, and the first few of them.
    fn write_tiers(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut series_by_tier = BTreeMap::<&str, Vec<&str>>::new();
        for entry in &self.series_tiers {
            series_by_tier.entry(entry.tier).or_default().push(&entry.series);
        }

        for (tier, all_series) in series_by_tier {
            writeln!(f, "{tier}: {} series", all_series.len())?;
            write_first_series(f, &all_series)?;
        }
        Ok(())
    }

    /// Writes the series that take the slow path, by reason, and what a message costs on each path.
    fn write_costs(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut series_by_cause = BTreeMap::<SlowPathCause, Vec<&str>>::new();
        for (series, &cause) in &self.slow_series {
            series_by_cause.entry(cause).or_default().push(series);
        }
        for (cause, all_series) in series_by_cause {
            writeln!(f, "{SLOW_PATH}: {} series, because {cause}", all_series.len())?;
            write_first_series(f, &all_series)?;
        }

        if self.plans_each_series {
            writeln!(
                f,
                "each series is planned by itself; a plan can declare its labels, and a guest without one needs a new build"
            )?;
        }
        if !self.cost_by_path.is_empty() {
            let costs: Vec<_> = self.cost_by_path.iter().map(|(path, cost)| format!("{path} {cost:.1?}")).collect();
            writeln!(f, "cost of a message, with the host's share: {}", costs.join(", "))?;
        }
        Ok(())
    }
}

fn write_first_series(f: &mut fmt::Formatter<'_>, all_series: &[&str]) -> fmt::Result {
    for series in all_series.iter().take(MAX_LISTED_SERIES) {
        writeln!(f, "     {series:.200}")?;
    }
    Ok(())
}

impl fmt::Display for TestReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for result in &self.results {
            let (status, details) = match &result.outcome {
                GuestTestOutcome::Passed { note } => ("ok  ", note.as_deref().unwrap_or_default()),
                GuestTestOutcome::Failed { reason } => ("FAIL", reason.as_str()),
            };
            writeln!(f, "{status} {}: {}", result.class, result.name)?;
            for line in details.lines() {
                writeln!(f, "     {line}")?;
            }
        }

        self.write_tiers(f)?;
        self.write_costs(f)?;
        if let Some(MeasuredUsage { time_per_message, memory }) = self.usage {
            writeln!(f, "{time_per_message:.1?} in the guest per message, {} of memory", ByteSize(memory))?;
        }

        let failed = self.failure_count();
        writeln!(f, "{} passed, {failed} failed", self.results.len() - failed)
    }
}

/// Escapes text for an XML element or attribute, and removes the characters that XML can't hold.
fn escape_xml(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\t' | '\n' | ' '..='\u{fffd}' | '\u{10000}'.. => escaped.push(character),
            _ => {}
        }
    }
    escaped
}
