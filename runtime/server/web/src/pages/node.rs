//! One node.

use ccrt_jobs::{JobFilter, JobOrder, NodeStateRecord, Pagination, Result, ServiceError, TextField};
use maud::{Markup, html};

use super::cluster::hardware;
use super::job_table;
use super::jobs::{PATH, RANGES};
use crate::PageContext;
use crate::format::{badge, count, time};
use crate::layout::{empty, plots};
use crate::plots::usual_range;
use crate::visit::{cluster_path, link, node_path};

const LISTED_JOBS: i64 = 10;

fn report(state: &NodeStateRecord) -> Markup {
    let lists: serde_json::Value = serde_json::from_str(&state.health_metrics).unwrap_or_default();
    let names = |key: &str| {
        lists[key].as_array().into_iter().flatten().filter_map(|name| name.as_str()).collect::<Vec<_>>().join(", ")
    };
    html! {
        p.chips {
            span.muted { "Scheduler" } (badge(state.scheduler.as_str()))
            span.muted { "Monitoring" } (badge(state.health.as_str()))
            span.muted { (count(state.jobs_running as usize, "job")) " on " (count(state.cpus_allocated as usize, "CPU")) ", as of " (time(state.time)) }
        }
        @for (key, words) in [("missing", "It doesn't send "), ("degraded", "It has stopped sending ")] {
            @if !names(key).is_empty() { p.note.warn { (words) (names(key)) "." } }
        }
    }
}

/// One node, with its plots and its latest jobs.
pub fn node(visit: &PageContext<'_>) -> Result<String> {
    let cluster = visit.cluster()?;
    let host = visit.argument(1);
    let PageContext { service, viewer, .. } = visit;
    let part = cluster
        .sub_cluster_of(host)
        .ok_or_else(|| ServiceError::Missing(format!("{} doesn't list this node", cluster.name)))?;
    let state = service.database.nodes(viewer, Some(&cluster.name))?.into_iter().find(|node| node.hostname == host);
    let its_jobs = JobFilter::default().with(TextField::Cluster, &cluster.name).with(TextField::Host, host);
    let jobs = service.jobs(viewer, &its_jobs, &JobOrder::default(), Pagination::first(LISTED_JOBS), false)?;
    let ranges = RANGES.map(|(name, text)| (if name == usual_range(Some(part)) { "" } else { name }, text));
    let scopes = [
        ("", "The node"),
        ("socket", "Sockets"),
        ("core", "Cores"),
        ("hwthread", "Hwthreads"),
        ("accelerator", "Accelerators"),
    ];
    let content = html! {
        p.back { a href=(cluster_path(&cluster.name)) { "← " (cluster.name) } }
        div.heading {
            h1 { (host) " " small { (part.name) " · " (hardware(part)) } }
            form.fields.inline {
                (visit.menu("Time", "range", ranges))
                (visit.menu("Detail", "scope", scopes.into_iter().filter(|scope| scope.0 != "accelerator" || !part.topology.accelerators.is_empty())))
                div.actions { button { "Show" } }
            }
        }
        @if let Some(node) = state { (report(&node.state)) }
        (plots(&visit.link_to(&format!("{}/plots", node_path(&cluster.name, host)), &[])))
        h2 { "Latest jobs" }
        @if jobs.is_empty() { (empty("No job has run on this node.")) } @else {
            (job_table::of(visit, &jobs, false))
            p { a href=(link(PATH, [("cluster", &*cluster.name), ("node", host)])) { "All its jobs" } }
        }
    };
    Ok(visit.page(host, &content))
}
