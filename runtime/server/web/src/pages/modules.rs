//! The modules that the fleet's nodes run.

use std::collections::BTreeMap;

use ccrt_api::fleet::FleetReport;
use ccrt_api::{ModuleStatus, ShadowReport};
use ccrt_config::ByteSize;
use ccrt_jobs::{Result, now};
use maud::{Markup, html};

use crate::PageContext;
use crate::format::{badge, count, whole};
use crate::layout::{empty, table};

/// Of the nodes in one row, and of a shadow's examples.
const SHOWN: usize = 8;

type Seat<'a> = (&'a FleetReport, &'a ModuleStatus);

/// The reports that there are, and why others are missing.
fn gather(visit: &PageContext<'_>) -> (Vec<FleetReport>, Vec<String>) {
    let of_fleet = visit
        .options
        .fleet
        .iter()
        .map(|fleet| fleet.reports().map_err(|error| format!("The fleet can't be reached: {error}")));
    let of_agents = std::thread::scope(|scope| {
        let ask = |crate::options::ListedAgent { address, client }: &crate::options::ListedAgent| {
            let modules = client.modules().map_err(|error| error.to_string())?;
            Ok(vec![FleetReport { node: address.clone(), modules, time: now(), ..FleetReport::default() }])
        };
        let asking: Vec<_> = visit.options.agents.iter().map(|agent| scope.spawn(move || ask(agent))).collect();
        asking.into_iter().filter_map(|thread| thread.join().ok()).collect::<Vec<_>>()
    });
    let mut reports = Vec::new();
    let mut failures = Vec::new();
    for outcome in of_fleet.chain(of_agents) {
        outcome.map_or_else(|why| failures.push(why), |found| reports.extend(found));
    }
    (reports, failures)
}

/// Nodes that are alike share a row.
fn versions(seats: &[Seat<'_>]) -> Markup {
    let mut rows = BTreeMap::<_, Vec<&str>>::new();
    for (report, module) in seats {
        let (version, digest, by) = match (&module.active, &module.configured) {
            (Some(entry), _) => (entry.release.version.to_string(), &*entry.release.digest, &*entry.by),
            (None, Some(digest)) => ("configured".into(), &**digest, ""),
            (None, None) => ("none".into(), "", ""),
        };
        let rejected =
            module.rejected.as_ref().map(|last| format!("Gave up version {}: {}", last.release.version, last.reason));
        let problem = report.problems.get(&module.name).cloned().or(rejected).unwrap_or_default();
        let states =
            [(!report.is_live(), "off"), (!problem.is_empty(), "failed"), (module.is_on_probation, "on probation")];
        let health = states.into_iter().find(|state| state.0).map_or("ok", |state| state.1);
        rows.entry((version, digest, by, health, problem)).or_default().push(&report.node);
    }
    let headings =
        html! { @for text in ["Version", "Digest", "Uploaded by", "Health", "Nodes"] { th scope="col" { (text) } } };
    let rows = html! {
        @for ((version, digest, by, health, problem), nodes) in rows {
            tr {
                th scope="row" { (version) }
                td { code { (format!("{digest:.12}")) } }
                td { (by) }
                td.wraps { (badge(health)) " " (problem) }
                td.wraps { b { (nodes.len()) } " " span.muted { (nodes[..nodes.len().min(SHOWN)].join(", ")) @if nodes.len() > SHOWN { ", …" } } }
            }
        }
    };
    table("Versions", &headings, &rows)
}

fn shadow(version: u64, reports: &[&ShadowReport]) -> Markup {
    let sum = |count: fn(&ShadowReport) -> u64| reports.iter().map(|report| count(report)).fold(0, u64::saturating_add);
    let compared = sum(|one| one.compared);
    let memory = reports.iter().map(|one| one.memory).max().unwrap_or(0);
    let counts = [
        ("Compared", compared),
        ("Would drop", sum(|one| one.dropped)),
        ("Would change", sum(|one| one.changed)),
        ("Would add", sum(|one| one.added)),
        ("Failed on", sum(|one| one.failed)),
        ("Missed", sum(|one| one.missed)),
    ];
    html! {
        div.card {
            h3 { "Shadow: version " (version) " " small { "on " (count(reports.len(), "node")) } }
            @if let Some(failure) = reports.iter().find_map(|one| one.failure.as_ref()) { p.note.bad { "It doesn't run: " (failure) } }
            div.figures { @for (label, value) in counts { div { b { (whole(value as i64)) } small { (label) } } } }
            @if let Some((own, active)) = sum(|one| one.busy).checked_div(compared).zip(sum(|one| one.active_busy).checked_div(compared)) {
                p { "It takes " (ByteSize(memory as usize)) " of memory, and " (whole(own as i64)) " ns a message. The active version takes " (whole(active as i64)) " ns." }
            }
            @for example in reports.iter().flat_map(|one| &one.examples).take(SHOWN) {
                pre.difference tabindex="0" {
                    @if let Some(line) = &example.active { del { "− " (line) } }
                    @if let Some(line) = &example.candidate { ins { "+ " (line) } }
                }
            }
        }
    }
}

/// Each module's versions, health and shadows.
pub fn modules(visit: &PageContext<'_>) -> Result<String> {
    visit.viewer.require_staff()?;
    let (reports, failures) = gather(visit);
    let mut seats = BTreeMap::<_, Vec<Seat<'_>>>::new();
    for report in reports.iter() {
        report.modules.iter().for_each(|module| seats.entry(&module.name).or_default().push((report, module)))
    }
    let shadows = |seats: &[Seat<'_>]| {
        let mut by_version = BTreeMap::<_, Vec<_>>::new();
        for (entry, report) in seats.iter().filter_map(|seat| seat.1.shadow.as_ref()) {
            by_version.entry(entry.release.version).or_default().push(report);
        }
        html! { @for (version, reports) in by_version { (shadow(version, &reports)) } }
    };
    let content = html! {
        h1 { "Modules " @if !reports.is_empty() { small { "on " (count(reports.len(), "node")) } } }
        @for failure in &failures { p.note.bad role="alert" { (failure) } }
        @if visit.options.fleet.is_none() && visit.options.agents.is_empty() {
            (empty("The server knows no fleet. Give its configuration the agents' section “fleet”, or a list of “agents”."))
        } @else if seats.is_empty() && failures.is_empty() {
            (empty("No node has reported a module yet."))
        }
        @for (name, seats) in &seats { section { h2 { (name) } (versions(seats)) (shadows(seats)) } }
    };
    Ok(visit.page("Modules", &content))
}
