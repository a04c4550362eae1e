//! Formats the nodes' reports on their modules as the text that `runtime module` prints.
//!
//! A shadow is a candidate version that runs on a copy of the traffic, with no effect. An order is the signed record
//! that tells a fleet's agents which version to run.

use ccrt_api::fleet::FleetReport;
use ccrt_api::{ModuleStatus, Release, ShadowReport};
use ccrt_config::ByteSize;

use crate::columns::{align_columns, printable};

/// The most shadows that are described in full below the table.
const MAX_DESCRIBED_SHADOWS: usize = 3;

/// Returns a table with a row for each module on each node, followed by the first few shadows.
pub(super) fn format_reports(reports: &[FleetReport]) -> String {
    let mut rows = vec![["NODE", "MODULE", "VERSION", "DIGEST", "BY", "STATE"].map(String::from)];
    let mut shadows = Vec::new();
    for report in reports {
        for module in &report.modules {
            rows.push(format_row(report, module));
            if let Some((upload, shadow)) = &module.shadow
                && shadows.len() < MAX_DESCRIBED_SHADOWS
            {
                shadows.push(format_shadow(&report.node, &upload.release, shadow));
            }
        }
    }

    // A single agent's report has no node name, so its table lacks that column.
    let table = if reports.iter().all(|report| report.node.is_empty()) {
        let rows: Vec<_> = rows.into_iter().map(|[_node, other_cells @ ..]| other_cells).collect();
        align_columns(&rows)
    } else {
        align_columns(&rows)
    };
    table + &shadows.concat()
}

fn format_row(report: &FleetReport, module: &ModuleStatus) -> [String; 6] {
    let (version, digest, uploaded_by) = match (&module.active, &module.configured) {
        (Some(upload), _) => (upload.release.version.to_string(), upload.release.digest.as_str(), upload.by.as_str()),
        (None, Some(digest)) => ("configured".into(), digest.as_str(), "-"),
        (None, None) => ("none".into(), "-", "-"),
    };
    let state = format_state(report, module);
    [report.node.clone(), module.name.clone(), version, format!("{digest:.12}"), uploaded_by.into(), state]
}

/// Returns everything that is unusual about a module on a node, or `ok`.
fn format_state(report: &FleetReport, module: &ModuleStatus) -> String {
    let mut notes = Vec::new();
    if !report.is_live() {
        notes.push("off".to_owned());
    }
    if module.is_on_probation {
        notes.push("on probation".to_owned());
    }
    if let Some((upload, _)) = &module.shadow {
        notes.push(format!("version {} is its shadow", upload.release.version));
    }
    if let Some(rejected) = &module.rejected {
        notes.push(format!("gave up version {}: {}", rejected.release.version, rejected.reason));
    }
    if let Some(failure) = report.problems.get(&module.name) {
        notes.push(format!("can't carry out the order: {failure}"));
    }
    if notes.is_empty() { "ok".into() } else { notes.join("; ") }
}

/// Returns a paragraph on what a shadow would change and what it costs. `node` is empty for a single agent.
fn format_shadow(node: &str, release: &Release, report: &ShadowReport) -> String {
    let ShadowReport { compared, missed, dropped, changed, added, failed, .. } = report;
    let on_node = if node.is_empty() { String::new() } else { format!(" on {node}") };
    let mut lines = vec![format!("The shadow of {}{on_node}, version {}:", release.name, release.version)];
    if let Some(failure) = &report.failure {
        lines.push(format!("  doesn't run: {failure}"));
    }
    lines.push(format!(
        "  on {compared} messages it would drop {dropped}, change {changed} and add {added}; \
         it failed on {failed} and missed {missed}"
    ));

    if *compared > 0 {
        let shadow = report.busy / compared;
        let active = report.active_busy / compared;
        let memory = ByteSize(report.memory as usize);
        lines.push(format!("  it takes {shadow} ns a message, where the active version takes {active}, and {memory}"));
    }

    for example in &report.examples {
        lines.push(String::new());
        if let Some(line) = &example.active {
            lines.push(format!("  - {line}"));
        }
        if let Some(line) = &example.candidate {
            lines.push(format!("  + {line}"));
        }
    }

    let lines: Vec<_> = lines.iter().map(|line| printable(line)).collect();
    format!("\n{}\n", lines.join("\n"))
}
