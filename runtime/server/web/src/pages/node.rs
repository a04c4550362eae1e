//! Renders the page of one node.

use ccrt_jobs::{JobFilter, JobOrder, NodeStateRecord, Pagination, Result, ServiceError, SubCluster, TextField};
use maud::{Markup, html};

use super::job_filters::TIME_RANGES;
use super::job_table::{JobTableKind, job_table};
use crate::context::PageContext;
use crate::format::{badge, count, hardware, time};
use crate::layout::{empty_note, plot_container};
use crate::links::{JOB_LIST_PATH, cluster_path, link, node_path};
use crate::plots::default_node_range;

/// The number of the node's latest jobs that the page lists.
const LISTED_JOBS: i64 = 10;

/// Renders the node that the path names, with its plots and its latest jobs.
pub fn node(context: &PageContext<'_>) -> Result<String> {
    let cluster = context.cluster()?;
    let host = context.path_parameter(1);
    let Some(sub_cluster) = cluster.sub_cluster_of_host(host) else {
        return Err(ServiceError::Missing(format!("{} doesn't list this node", cluster.name)));
    };

    let service = context.service;
    let reported_nodes = service.database.nodes(context.principal, Some(&cluster.name))?;
    let reported_node = reported_nodes.into_iter().find(|node| node.hostname == host);
    let filter = JobFilter::default().and_equals(TextField::Cluster, &cluster.name).and_equals(TextField::Host, host);
    let page = Pagination::first(LISTED_JOBS);
    let with_meta_data = false;
    let jobs = service.jobs(context.principal, &filter, &JobOrder::default(), page, with_meta_data)?;
    let plots_url = context.link_to(&format!("{}/plots", node_path(&cluster.name, host)), &[]);

    let content = html! {
        p.back { a href=(cluster_path(&cluster.name)) { "← " (cluster.name) } }
        div.heading {
            h1 { (host) " " small { (sub_cluster.name) " · " (hardware(sub_cluster)) } }
            (plot_selection_form(context, sub_cluster))
        }
        @if let Some(node) = reported_node { (state_summary(&node.state)) }
        (plot_container(&plots_url))
        h2 { "Latest jobs" }
        @if jobs.is_empty() {
            (empty_note("No job has run on this node."))
        } @else {
            (job_table(context, &jobs, JobTableKind::Embedded))
            p { a href=(link(JOB_LIST_PATH, [("cluster", cluster.name.as_str()), ("node", host)])) { "All its jobs" } }
        }
    };
    Ok(context.render_page(host, &content))
}

/// Renders the form that chooses the time range and the scope of the plots.
fn plot_selection_form(context: &PageContext<'_>, sub_cluster: &SubCluster) -> Markup {
    // The default range gets the empty value, so that it is selected when the URL names none.
    let default_range = default_node_range(Some(sub_cluster));
    let ranges = TIME_RANGES.map(|(name, text)| (if name == default_range { "" } else { name }, text));

    let mut scopes = vec![("", "The node"), ("socket", "Sockets"), ("core", "Cores"), ("hwthread", "Hwthreads")];
    if !sub_cluster.topology.accelerators.is_empty() {
        scopes.push(("accelerator", "Accelerators"));
    }

    html! {
        form.fields.inline {
            (context.menu("Time", "range", ranges))
            (context.menu("Detail", "scope", scopes))
            div.actions { button { "Show" } }
        }
    }
}

/// Renders the scheduler's latest report on the node, and the metrics that the node fails to send.
fn state_summary(state: &NodeStateRecord) -> Markup {
    let health_metrics: serde_json::Value = serde_json::from_str(&state.health_metrics).unwrap_or_default();
    let missing = join_names(&health_metrics["missing"]);
    let degraded = join_names(&health_metrics["degraded"]);
    html! {
        p.chips {
            span.muted { "Scheduler" } (badge(state.scheduler.as_str()))
            span.muted { "Monitoring" } (badge(state.health.as_str()))
            span.muted {
                (count(state.jobs_running as usize, "job")) " on " (count(state.cpus_allocated as usize, "CPU"))
                ", as of " (time(state.time))
            }
        }
        @if !missing.is_empty() { p.note.warn { "It doesn't send " (missing) "." } }
        @if !degraded.is_empty() { p.note.warn { "It has stopped sending " (degraded) "." } }
    }
}

/// Joins the strings of a JSON array with commas. Any other value gives an empty text.
fn join_names(list: &serde_json::Value) -> String {
    let Some(items) = list.as_array() else { return String::new() };
    let names: Vec<_> = items.iter().filter_map(|item| item.as_str()).collect();
    names.join(", ")
}
