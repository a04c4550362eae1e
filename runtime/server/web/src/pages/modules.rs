//! Renders the page that shows which modules the nodes run.
//!
//! A *module* is a WebAssembly component that an agent runs, and a *fleet* is a group of agents whose modules are
//! managed together. A *shadow* is a candidate version that runs on a copy of the traffic, with no effect.

use std::collections::BTreeMap;

use ccrt_api::fleet::FleetReport;
use ccrt_api::{ModuleStatus, ShadowReport};
use ccrt_config::ByteSize;
use ccrt_jobs::{Result, now};
use maud::{Markup, html};

use crate::context::PageContext;
use crate::format::{badge, count, integer};
use crate::layout::{empty_note, error_note, table};
use crate::options::{ListedAgent, WebOptions};

/// The most nodes that one row names.
const MAX_NAMED_NODES: usize = 8;

/// The most examples that are shown for one shadow.
const MAX_EXAMPLES: usize = 8;

/// The nodes' reports on their modules, from the fleet and from the single agents, with any failures to get them.
#[derive(Default)]
struct CollectedNodeReports {
    reports: Vec<FleetReport>,
    /// The error text for each source that couldn't be asked.
    failures: Vec<String>,
}

/// The status of one module on one node, with the node's report that it comes from. The page groups these by module.
struct ModuleOnNode<'a> {
    /// The report of the node.
    report: &'a FleetReport,
    module: &'a ModuleStatus,
}

/// The cells of a row in a module's table. Nodes for which all cells are equal share the row.
///
/// Rows are sorted by these fields, in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ModuleVersionRow<'a> {
    /// The number of the active upload, or else `configured` or `none`.
    version: String,
    /// The hash of the module's content. It is empty if the node has no version.
    digest: &'a str,
    /// The name of the uploader. It is empty unless the version is an upload.
    uploaded_by: &'a str,
    /// The text of the badge.
    health: &'static str,
    /// The reason why the node doesn't run what it should. It is empty if the node does.
    failure: String,
}

impl<'a> ModuleVersionRow<'a> {
    fn new(report: &FleetReport, module: &'a ModuleStatus) -> Self {
        let failure = if let Some(failure) = report.problems.get(&module.name) {
            failure.clone()
        } else if let Some(rejected) = &module.rejected {
            format!("Gave up version {}: {}", rejected.release.version, rejected.reason)
        } else {
            String::new()
        };
        let health = if !report.is_live() {
            "off"
        } else if !failure.is_empty() {
            "failed"
        } else if module.is_on_probation {
            "on probation"
        } else {
            "ok"
        };

        match (&module.active, &module.configured) {
            (Some(upload), _) => Self {
                version: upload.release.version.to_string(),
                digest: &upload.release.digest,
                uploaded_by: &upload.by,
                health,
                failure,
            },
            (None, Some(digest)) => Self { version: "configured".into(), digest, uploaded_by: "", health, failure },
            (None, None) => Self { version: "none".into(), digest: "", uploaded_by: "", health, failure },
        }
    }
}

/// Renders each module's versions, health and shadows.
pub fn modules(context: &PageContext<'_>) -> Result<String> {
    context.principal.require_staff()?;
    let has_sources = context.options.fleet.is_some() || !context.options.agents.is_empty();
    let CollectedNodeReports { reports, failures } = collect_reports(context.options);

    let mut nodes_by_module = BTreeMap::<&str, Vec<ModuleOnNode<'_>>>::new();
    for report in &reports {
        for module in &report.modules {
            nodes_by_module.entry(&module.name).or_default().push(ModuleOnNode { report, module });
        }
    }

    let content = html! {
        h1 { "Modules " @if !reports.is_empty() { small { "on " (count(reports.len(), "node")) } } }
        @for failure in &failures { (error_note(failure)) }
        @if !has_sources {
            (empty_note(
                "The server knows no fleet. Give its configuration the agents' section “fleet”, or a list of “agents”."
            ))
        } @else if nodes_by_module.is_empty() && failures.is_empty() {
            (empty_note("No node has reported a module yet."))
        }
        @for (name, nodes) in &nodes_by_module {
            section {
                h2 { (name) }
                (version_table(nodes))
                (shadow_cards(nodes))
            }
        }
    };
    Ok(context.render_page("Modules", &content))
}

/// Asks the single agents and the fleet for their reports. The fleet's come first in the result.
fn collect_reports(options: &WebOptions) -> CollectedNodeReports {
    // Each agent gets a thread, so that the timeouts of those that hang don't add up.
    let agent_answers = ccrt_system::parallel_map("modules", options.agents.len(), &options.agents, ask_agent);

    let mut collected = CollectedNodeReports::default();
    if let Some(fleet) = &options.fleet {
        match fleet.reports() {
            Ok(reports) => collected.reports = reports,
            Err(error) => collected.failures.push(format!("The fleet can't be reached: {error}")),
        }
    }
    for answer in agent_answers {
        match answer {
            Ok(report) => collected.reports.push(report),
            Err(failure) => collected.failures.push(failure),
        }
    }
    collected
}

/// Asks one agent for its modules, and returns them in the form in which a fleet's node reports.
fn ask_agent(agent: &ListedAgent) -> std::result::Result<FleetReport, String> {
    let modules = agent.client.modules().map_err(|error| error.to_string())?;
    Ok(FleetReport { node: agent.address.clone(), modules, time: now(), ..FleetReport::default() })
}

/// Renders the versions of one module, with the nodes that run each.
fn version_table(nodes: &[ModuleOnNode<'_>]) -> Markup {
    let mut names_by_row = BTreeMap::<_, Vec<&str>>::new();
    for node in nodes {
        names_by_row.entry(ModuleVersionRow::new(node.report, node.module)).or_default().push(&node.report.node);
    }

    let headings = html! {
        @for text in ["Version", "Digest", "Uploaded by", "Health", "Nodes"] { th scope="col" { (text) } }
    };
    let rows = html! {
        @for (row, names) in names_by_row {
            @let shown_names = &names[..names.len().min(MAX_NAMED_NODES)];
            tr {
                th scope="row" { (row.version) }
                td { code { (format!("{:.12}", row.digest)) } }
                td { (row.uploaded_by) }
                td.wraps { (badge(row.health)) " " (row.failure) }
                td.wraps {
                    b { (names.len()) } " "
                    span.muted { (shown_names.join(", ")) @if names.len() > MAX_NAMED_NODES { ", …" } }
                }
            }
        }
    };
    table("Versions", &headings, &rows)
}

/// Renders a card for each version of one module that runs as a shadow on some node.
fn shadow_cards(nodes: &[ModuleOnNode<'_>]) -> Markup {
    let mut reports_by_version = BTreeMap::<u64, Vec<&ShadowReport>>::new();
    for node in nodes {
        if let Some((upload, report)) = &node.module.shadow {
            reports_by_version.entry(upload.release.version).or_default().push(report);
        }
    }
    html! {
        @for (version, reports) in reports_by_version { (shadow_card(version, &reports)) }
    }
}

/// Renders what one shadow would change and what it costs, summed over the `reports` of its nodes.
fn shadow_card(version: u64, reports: &[&ShadowReport]) -> Markup {
    let compared = sum_of(reports, |report| report.compared);
    let counts = [
        ("Compared", compared),
        ("Would drop", sum_of(reports, |report| report.dropped)),
        ("Would change", sum_of(reports, |report| report.changed)),
        ("Would add", sum_of(reports, |report| report.added)),
        ("Failed on", sum_of(reports, |report| report.failed)),
        ("Missed", sum_of(reports, |report| report.missed)),
    ];
    let first_failure = reports.iter().find_map(|report| report.failure.as_ref());
    let examples = reports.iter().flat_map(|report| &report.examples).take(MAX_EXAMPLES);

    html! {
        div.card {
            h3 { "Shadow: version " (version) " " small { "on " (count(reports.len(), "node")) } }
            @if let Some(failure) = first_failure { p.note.bad { "It doesn't run: " (failure) } }
            div.figures {
                @for (label, value) in counts { div { b { (integer(value as i64)) } small { (label) } } }
            }
            @if compared > 0 { (shadow_cost(reports, compared)) }
            @for example in examples {
                pre.difference tabindex="0" {
                    @if let Some(line) = &example.active { del { "− " (line) } }
                    @if let Some(line) = &example.candidate { ins { "+ " (line) } }
                }
            }
        }
    }
}

/// Renders a shadow's largest memory, and its time for each of the `compared` messages, which must not be 0.
fn shadow_cost(reports: &[&ShadowReport], compared: u64) -> Markup {
    let memory = reports.iter().map(|report| report.memory).max().unwrap_or(0);
    let shadow_nanoseconds = sum_of(reports, |report| report.busy) / compared;
    let active_nanoseconds = sum_of(reports, |report| report.active_busy) / compared;
    html! {
        p {
            "It takes " (ByteSize(memory as usize)) " of memory, and " (integer(shadow_nanoseconds as i64))
            " ns a message. The active version takes " (integer(active_nanoseconds as i64)) " ns."
        }
    }
}

fn sum_of(reports: &[&ShadowReport], counter: fn(&ShadowReport) -> u64) -> u64 {
    reports.iter().map(|report| counter(report)).fold(0, u64::saturating_add)
}
