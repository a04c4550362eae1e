//! Renders the page of one job.
//!
//! A *footprint* is one number that sums up a metric over a job, such as its average memory bandwidth. A plot's
//! *scope* is the piece of a node that each line is about, such as a socket or a core.

use ccrt_jobs::{Job, JobSharing, JobState, JobTag, Result, monitoring};
use maud::{Markup, html};

use super::job_table::{JobTableKind, footprint_value, job_table, tag_text};
use crate::context::PageContext;
use crate::format::{badge, count, duration, number, time};
use crate::layout::{plot_container, table};
use crate::links::{JOB_LIST_PATH, job_path, link, node_path};

/// The most nodes that the page lists, so that it doesn't grow with the job. Further nodes are found by name.
const MAX_LISTED_NODES: usize = 256;

/// The size in bytes below which an entry of the job's metadata is shown unfolded.
const SHORT_METADATA_BYTES: usize = 200;

/// Renders the job that the path names, with its plots.
pub fn job(context: &PageContext<'_>) -> Result<String> {
    let job = context.service.job(context.principal, context.job_id()?)?;
    let concurrent_jobs = context.service.concurrent_jobs(context.principal, &job)?;
    let plots_url = context.link_to(&format!("{}/plots", job_path(job.id)), &[]);

    let content = html! {
        p.back { a href=(context.link_to(JOB_LIST_PATH, &[("host", ""), ("scope", "")])) { "← Jobs" } }
        h1 {
            "Job " (job.job_id) " " (badge(job.state.as_str()))
            @if !job.name().is_empty() { " " small { (job.name()) } }
        }
        (monitoring_note(&job))
        div.cards {
            section.card { h2 { "Facts" } (facts(context, &job)) }
            section.card { h2 { "Footprint" } (footprints(context, &job)) }
            section.card { h2 { "Tags" } (tags(context, &job)) }
        }
        div.heading #metrics { h2 { "Metrics" } (plot_selection_form(context, &job)) }
        (plot_container(&plots_url))
        h2 { "Details" }
        (statistics(&job))
        (node_list(context, &job))
        (metadata(&job))
        @if !concurrent_jobs.is_empty() {
            h2 { "Jobs that shared its nodes" }
            (job_table(context, &concurrent_jobs, JobTableKind::Embedded))
        }
    };
    Ok(context.render_page(&format!("Job {}", job.job_id), &content))
}

/// Renders why the job isn't archived, or nothing if its monitoring is in order.
fn monitoring_note(job: &Job) -> Markup {
    match job.monitoring_status {
        monitoring::FAILED => html! {
            p.note.bad { "This job couldn't be archived. Its plots show what the source of metrics still has." }
        },
        monitoring::DISABLED => html! { p.note { "Monitoring was turned off for this job, so it isn't archived." } },
        _ => html! {},
    }
}

/// Renders the job's owner, times, resources and energy.
fn facts(context: &PageContext<'_>, job: &Job) -> Markup {
    let mut resources = Vec::new();
    for (amount, noun) in [(job.num_nodes, "node"), (job.num_hwthreads, "hwthread"), (job.num_acc, "accelerator")] {
        if amount > 0 {
            resources.push(count(amount as usize, noun));
        }
    }
    let emitted_kilograms = job.energy * context.options.emission_constant as f64 / 1000.0;

    html! {
        dl {
            dt { "User" }
            dd { (job_list_link("user", &job.user)) }
            @if !job.project.is_empty() {
                dt { "Project" }
                dd { (job_list_link("project", &job.project)) }
            }
            dt { "Cluster" }
            dd {
                (job_list_link("cluster", &job.cluster)) ", " (job.sub_cluster)
                @if !job.partition.is_empty() { ", partition " (job.partition) }
            }
            dt { "Started" }
            dd { (time(job.start_time)) }
            dt { "Duration" }
            dd {
                (duration(job.duration))
                @if job.walltime > 0 { span.muted { " (limit " (duration(job.walltime)) ")" } }
            }
            dt { "Resources" }
            dd { (resources.join(", ")) @if job.shared != JobSharing::None { ", shared" } }
            @if job.array_job_id > 0 {
                dt { "Array" }
                dd { (job_list_link("arrayJobId", &job.array_job_id.to_string())) }
            }
            @if job.energy > 0.0 {
                dt { "Energy" }
                dd {
                    (number(job.energy)) " kWh"
                    @if emitted_kilograms > 0.0 { ", " (number(emitted_kilograms)) " kg CO₂" }
                }
            }
        }
    }
}

/// Renders `value` as a link to the list of the jobs whose `key` has that value.
fn job_list_link(key: &str, value: &str) -> Markup {
    html! { a href=(link(JOB_LIST_PATH, [(key, value)])) { (value) } }
}

/// Renders each footprint of the job, with a bar that compares it to the metric's peak.
fn footprints(context: &PageContext<'_>, job: &Job) -> Markup {
    let mut footprints = Vec::new();
    if let Ok(sub_cluster) = context.service.clusters.sub_cluster_of_job(job) {
        for metric in &sub_cluster.metric_config {
            if let Some(statistic) = metric.footprint
                && let Some(key) = metric.footprint_key()
                && let Some(&value) = job.footprint.get(&key)
            {
                footprints.push((metric, statistic, value));
            }
        }
    }

    html! {
        @if footprints.is_empty() {
            p.muted { @if job.state == JobState::Running { "It has none yet." } @else { "It has none." } }
        }
        @for (metric, statistic, value) in footprints {
            div.footprint {
                span { (metric.name) " " small { (statistic) } }
                span.number { (footprint_value(context, job, &metric.name, value)) " " small { (metric.unit) } }
                @if metric.peak > 0.0 {
                    progress value=(value) max=(metric.peak) title={ "The peak is " (number(metric.peak)) } {}
                }
            }
        }
    }
}

/// Renders the job's tags, and the forms with which the logged-in user may add and remove tags.
fn tags(context: &PageContext<'_>, job: &Job) -> Markup {
    let action = format!("{}/tags", job_path(job.id));
    let writable_scopes = ccrt_jobs::writable_tag_scopes(context.principal);
    html! {
        div.tags {
            @if job.tags.is_empty() { p.muted { "It has none." } }
            @for tag in &job.tags {
                form.tag method="post" action=(action) {
                    a href=(link(JOB_LIST_PATH, [("tag", tag.id.to_string().as_str())])) { (tag_text(tag)) }
                    @if writable_scopes.contains(&tag.scope.as_str()) {
                        (context.hidden_post_fields())
                        button.quiet name="remove" value=(tag.id) aria-label={ "Remove the tag " (tag.name) } { "×" }
                    }
                }
            }
        }
        @if !writable_scopes.is_empty() {
            form.fields.compact method="post" action=(action) {
                (context.hidden_post_fields())
                label { "Type" input name="type" required maxlength="255"; }
                label { "Name" input name="name" required maxlength="255"; }
                label {
                    "Seen by"
                    select name="scope" {
                        @for scope in writable_scopes { option value=(scope) { (tag_scope_label(scope)) } }
                    }
                }
                div.actions { button { "Add tag" } }
            }
        }
    }
}

/// Returns the words for who sees a tag of this scope.
fn tag_scope_label(scope: &str) -> &'static str {
    match scope {
        JobTag::GLOBAL => "Everyone",
        JobTag::ADMIN => "Staff",
        _ => "Only me",
    }
}

/// Renders the form that chooses the node and the scope of the plots.
fn plot_selection_form(context: &PageContext<'_>, job: &Job) -> Markup {
    let hosts = job.resources.iter().map(|resource| (resource.hostname.as_str(), resource.hostname.as_str()));
    let host_field = match job.resources.len() {
        1 => html! {},
        ..=MAX_LISTED_NODES => context.menu("Node", "host", [("", "All")].into_iter().chain(hosts)),
        _ => context.text_field("Node", "host", "All"),
    };

    html! {
        form.fields.inline action={ (context.path) "#metrics" } {
            (context.hidden_parameters_except(&["host", "scope"]))
            (host_field)
            (context.menu("Detail", "scope", scope_choices(job)))
            div.actions {
                button { "Show" }
                @if !context.parameter("host").is_empty() {
                    a href={ (context.link_with(&[("host", ""), ("scope", "")])) "#metrics" } { "All nodes" }
                }
            }
        }
    }
}

/// Returns the value and the text of each scope at which this job can be plotted.
fn scope_choices(job: &Job) -> Vec<(&'static str, &'static str)> {
    let mut choices = vec![("", "Nodes")];
    if job.num_nodes > 1 {
        choices.push(("nodes", "A line for each node"));
    }
    choices.push(("socket", "Sockets"));
    choices.push(("core", "Cores"));
    if job.monitoring_status != monitoring::ARCHIVED {
        choices.push(("hwthread", "Hwthreads"));
    }
    if job.num_acc > 0 || job.resources.iter().any(|resource| !resource.accelerators.is_empty()) {
        choices.push(("accelerator", "Accelerators"));
    }
    choices
}

/// Renders each metric's minimum, average and maximum, or nothing if the job has no statistics.
fn statistics(job: &Job) -> Markup {
    if job.statistics.is_empty() {
        return html! {};
    }
    let headings = html! {
        th scope="col" { "Metric" }
        @for text in ["Minimum", "Average", "Maximum"] { th.number scope="col" { (text) } }
        th scope="col" { "Unit" }
    };
    let rows = html! {
        @for (name, statistics) in &job.statistics {
            tr {
                th scope="row" { (name) }
                td.number { (number(statistics.values.min)) }
                td.number { (number(statistics.values.avg)) }
                td.number { (number(statistics.values.max)) }
                td { (statistics.unit) }
            }
        }
    };
    html! { details.card { summary { "Statistics per node" } (table("Statistics", &headings, &rows)) } }
}

/// Renders the job's nodes, each with the hwthreads and accelerators that the job has there.
fn node_list(context: &PageContext<'_>, job: &Job) -> Markup {
    let node_count = job.resources.len();
    html! {
        details.card {
            summary { (count(node_count, "node")) }
            ul.hosts {
                @for resource in job.resources.iter().take(MAX_LISTED_NODES) {
                    li {
                        @if context.principal.is_staff() {
                            a href=(node_path(&job.cluster, &resource.hostname)) { (resource.hostname) }
                        } @else {
                            (resource.hostname)
                        }
                        @if !resource.hwthreads.is_empty() {
                            " " small { (count(resource.hwthreads.len(), "hwthread")) }
                        }
                        @for id in &resource.accelerators { " " small { (id) } }
                    }
                }
                @if node_count > MAX_LISTED_NODES { li.muted { "and " (node_count - MAX_LISTED_NODES) " more" } }
            }
        }
    }
}

/// Renders the job's metadata, such as its script. The job's name is in the heading instead.
fn metadata(job: &Job) -> Markup {
    html! {
        @for (key, text) in &job.meta_data {
            @if key != "jobName" && !text.is_empty() {
                details.card open[text.len() < SHORT_METADATA_BYTES] {
                    summary { (key) }
                    pre tabindex="0" { (text) }
                }
            }
        }
    }
}
