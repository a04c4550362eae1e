//! The results of a run, for people and for CI.

use std::collections::BTreeSet;
use std::fmt;
use std::time::{Duration, Instant};

use anyhow::Result;
use ccrt_config::ByteSize;
use serde_json::json;

const JSON_VERSION: u32 = 1;

/// How many series the text lists for each tier. The JSON has them all.
const SERIES_PER_TIER: usize = 5;

struct Verdict {
    name: String,
    /// `case` or `check`.
    class: &'static str,
    /// A note, or why it failed.
    result: Result<Option<String>, String>,
    time: Duration,
}

/// What became of each case and check.
#[derive(Default)]
pub struct TestReport {
    verdicts: Vec<Verdict>,
    pub(crate) tiers: BTreeSet<(String, &'static str)>,
    /// Time per message, and bytes of memory.
    pub(crate) measured: Option<(Duration, usize)>,
}

impl TestReport {
    pub(crate) fn add(&mut self, name: &str, case: impl FnOnce() -> Result<Option<String>>) {
        self.record("case", name, case);
    }

    pub(crate) fn add_check(&mut self, name: &str, check: impl FnOnce() -> Result<()>) {
        self.record("check", name, || check().map(|()| None));
    }

    fn record(&mut self, class: &'static str, name: &str, run: impl FnOnce() -> Result<Option<String>>) {
        let began = Instant::now();
        let result = run().map_err(|error| format!("{error:#}"));
        self.verdicts.push(Verdict { name: name.to_owned(), class, result, time: began.elapsed() });
    }

    /// Whether nothing failed.
    pub fn passed(&self) -> bool {
        self.verdicts.iter().all(|verdict| verdict.result.is_ok())
    }

    /// The report as JUnit XML, with one suite called `name`.
    pub fn to_junit(&self, name: &str) -> String {
        let failures = self.verdicts.iter().filter(|verdict| verdict.result.is_err()).count();
        let counts = format!(r#"tests="{}" failures="{failures}" errors="0""#, self.verdicts.len());
        let mut xml = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"test-guest\" {counts}>\n  \
             <testsuite name=\"{}\" {counts}>\n",
            escape(name)
        );
        for Verdict { name, class, result, time } in &self.verdicts {
            let name = escape(name);
            let time = time.as_secs_f64();
            xml += &format!(r#"    <testcase name="{name}" classname="{class}" time="{time:.3}">"#);
            if let Err(failure) = result {
                let message = escape(failure.lines().next().unwrap_or_default());
                xml += &format!(r#"<failure message="{message}">{}</failure>"#, escape(failure));
            }
            xml += "</testcase>\n";
        }
        xml + "  </testsuite>\n</testsuites>\n"
    }

    /// The report as JSON.
    pub fn to_json(&self) -> String {
        let verdict = |Verdict { name, class, result, .. }: &Verdict| json!({"name": name, "class": class, "passed": result.is_ok(), "failure": result.as_ref().err()});
        let report = json!({
            "version": JSON_VERSION,
            "passed": self.passed(),
            "results": self.verdicts.iter().map(verdict).collect::<Vec<_>>(),
            "series": self.tiers.iter().map(|(series, tier)| json!({"series": series, "tier": tier})).collect::<Vec<_>>(),
            "nanoseconds_per_message": self.measured.map(|measured| measured.0.as_nanos() as u64),
            "memory_bytes": self.measured.map(|measured| measured.1),
        });
        format!("{report:#}\n")
    }
}

/// For XML, without the characters that it can't hold.
fn escape(text: &str) -> String {
    let is_allowed = |c| matches!(c, '\t' | '\n' | ' '..='\u{fffd}' | '\u{10000}'..);
    let text = text.replace(|c| !is_allowed(c), "");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

impl fmt::Display for TestReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Verdict { name, class, result, .. } in &self.verdicts {
            writeln!(f, "{} {class}: {name}", if result.is_ok() { "ok  " } else { "FAIL" })?;
            let details = result.as_ref().map_or_else(Some, Option::as_ref);
            for line in details.iter().flat_map(|details| details.lines()) {
                writeln!(f, "     {line}")?;
            }
        }
        for tier in self.tiers.iter().map(|entry| entry.1).collect::<BTreeSet<_>>() {
            let series: Vec<_> = self.tiers.iter().filter(|entry| entry.1 == tier).collect();
            writeln!(f, "{tier}: {} series", series.len())?;
            for entry in series.iter().take(SERIES_PER_TIER) {
                writeln!(f, "     {:.200}", entry.0)?;
            }
        }
        if let Some((time, memory)) = self.measured {
            writeln!(f, "{time:.1?} in the guest per message, {} of memory", ByteSize(memory))?;
        }
        let failed = self.verdicts.iter().filter(|verdict| verdict.result.is_err()).count();
        writeln!(f, "{} passed, {failed} failed", self.verdicts.len() - failed)
    }
}
