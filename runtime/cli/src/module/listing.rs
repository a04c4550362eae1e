//! What `runtime module` prints.

use anyhow::Result;
use ccrt_api::fleet::FleetReport;
use ccrt_api::{ModuleStatus, ReleaseRecord, ShadowReport};
use ccrt_config::ByteSize;

use crate::columns::{align, printable};

/// So many nodes' shadows are shown in full.
const SHOWN_SHADOWS: usize = 3;

/// As the report of a node without a name.
pub(super) fn of_one_agent(modules: Vec<ModuleStatus>) -> Vec<FleetReport> {
    vec![FleetReport::new(String::new(), modules)]
}

pub(super) fn show(mut reports: Vec<FleetReport>, name: Option<&str>, as_json: bool) -> Result<String> {
    for report in reports.iter_mut() {
        report.modules.retain(|module| name.is_none_or(|name| module.name == name));
    }
    if as_json {
        return Ok(serde_json::to_string_pretty(&reports)? + "\n");
    }
    let modules = || reports.iter().flat_map(|report| report.modules.iter().map(move |module| (report, module)));
    let headings = ["NODE", "MODULE", "VERSION", "DIGEST", "BY", "STATE"].map(String::from);
    let rows: Vec<_> = [headings].into_iter().chain(modules().map(|(report, module)| row(report, module))).collect();
    let table = if reports.iter().all(|report| report.node.is_empty()) {
        align(&rows.into_iter().map(|[_, rest @ ..]| rest).collect::<Vec<_>>())
    } else {
        align(&rows)
    };
    let shadows = modules().filter_map(|(report, module)| Some((&report.node, module.shadow.as_ref()?)));
    Ok(shadows.take(SHOWN_SHADOWS).fold(table, |text, (node, (entry, report))| text + &shadow(node, entry, report)))
}

fn row(report: &FleetReport, module: &ModuleStatus) -> [String; 6] {
    let (version, digest, by) = match (&module.active, &module.configured) {
        (Some(ReleaseRecord { release, by, .. }), _) => {
            (release.version.to_string(), release.digest.as_str(), by.as_str())
        }
        (None, Some(digest)) => ("configured".into(), digest.as_str(), "-"),
        (None, None) => ("none".into(), "-", "-"),
    };
    let notes = [
        (!report.is_live()).then(|| "off".to_owned()),
        module.is_on_probation.then(|| "on probation".into()),
        module.shadow.as_ref().map(|(entry, _)| format!("version {} is its shadow", entry.release.version)),
        module
            .rejected
            .as_ref()
            .map(|rejected| format!("gave up version {}: {}", rejected.release.version, rejected.reason)),
        report.problems.get(&module.name).map(|problem| format!("can't carry out the order: {problem}")),
    ];
    let state = notes.into_iter().flatten().reduce(|all, note| all + "; " + &note).unwrap_or_else(|| "ok".into());
    [report.node.clone(), module.name.clone(), version, format!("{digest:.12}"), by.into(), state]
}

fn shadow(node: &str, ReleaseRecord { release, .. }: &ReleaseRecord, report: &ShadowReport) -> String {
    let ShadowReport { compared, missed, dropped, changed, added, failed, .. } = report;
    let place = if node.is_empty() { String::new() } else { format!(" on {node}") };
    let mut lines = vec![format!("The shadow of {}{place}, version {}:", release.name, release.version)];
    lines.extend(report.failure.iter().map(|failure| format!("  doesn't run: {failure}")));
    lines.push(format!("  on {compared} messages it would drop {dropped}, change {changed} and add {added}; it failed on {failed} and missed {missed}"));
    if *compared > 0 {
        let own = report.busy / compared;
        let active = report.active_busy / compared;
        let memory = ByteSize(report.memory as usize);
        lines.push(format!("  it takes {own} ns a message, where the active version takes {active}, and {memory}"));
    }
    for example in &report.examples {
        lines.push(String::new());
        lines.extend(
            example
                .active
                .iter()
                .map(|line| format!("  - {line}"))
                .chain(example.candidate.iter().map(|line| format!("  + {line}"))),
        );
    }
    lines.iter().fold("\n".into(), |text, line| text + &printable(line) + "\n")
}
