//! One job.

use ccrt_jobs::{Job, JobState, JobTag, Result, monitoring};
use maud::{Markup, html};

use super::job_table::{self, footprint, tag_text};
use super::jobs::PATH;
use crate::PageContext;
use crate::format::{badge, count, duration, number, time};
use crate::layout::{plots, table};
use crate::visit::{link, node_path};

/// More nodes are found by their name, so that the page doesn't grow with them.
const MAX_LISTED_NODES: usize = 256;

fn facts(visit: &PageContext<'_>, job: &Job) -> Markup {
    let others = |key, value: &str| html! { a href=(link(PATH, [(key, value)])) { (value) } };
    let parts = [(job.num_nodes, "node"), (job.num_hwthreads, "hwthread"), (job.num_acc, "accelerator")];
    let parts: Vec<_> =
        parts.into_iter().filter(|part| part.0 > 0).map(|(number, thing)| count(number as usize, thing)).collect();
    let emitted = job.energy * visit.options.emission_constant as f64 / 1000.0;
    html! {
        dl {
            dt { "User" } dd { (others("user", &job.user)) }
            @if !job.project.is_empty() { dt { "Project" } dd { (others("project", &job.project)) } }
            dt { "Cluster" } dd { (others("cluster", &job.cluster)) ", " (job.sub_cluster) @if !job.partition.is_empty() { ", partition " (job.partition) } }
            dt { "Started" } dd { (time(job.start_time)) }
            dt { "Duration" } dd { (duration(job.duration)) @if job.walltime > 0 { span.muted { " (limit " (duration(job.walltime)) ")" } } }
            dt { "Resources" } dd { (parts.join(", ")) @if job.shared != ccrt_jobs::Shared::None { ", shared" } }
            @if job.array_job_id > 0 { dt { "Array" } dd { (others("arrayJobId", &job.array_job_id.to_string())) } }
            @if job.energy > 0.0 { dt { "Energy" } dd { (number(job.energy)) " kWh" @if emitted > 0.0 { ", " (number(emitted)) " kg CO₂" } } }
        }
    }
}

fn footprints(visit: &PageContext<'_>, job: &Job) -> Markup {
    let metrics = visit.service.clusters.of_job(job).into_iter().flat_map(|part| &part.metric_config);
    let found: Vec<_> = metrics
        .filter_map(|metric| Some((metric, metric.footprint?, *job.footprint.get(&metric.footprint_key()?)?)))
        .collect();
    html! {
        @if found.is_empty() { p.muted { @if job.state == JobState::Running { "It has none yet." } @else { "It has none." } } }
        @for (metric, statistic, value) in found {
            div.footprint {
                span { (metric.name) " " small { (statistic) } }
                span.number { (footprint(visit, job, &metric.name, value)) " " small { (metric.unit) } }
                @if metric.peak > 0.0 { progress value=(value) max=(metric.peak) title={ "The peak is " (number(metric.peak)) } {} }
            }
        }
    }
}

fn tags(visit: &PageContext<'_>, job: &Job) -> Markup {
    let action = format!("/monitoring/job/{}/tags", job.id);
    let scopes = ccrt_jobs::writable_tag_scopes(visit.viewer);
    let audience = |scope| match scope {
        JobTag::GLOBAL => "Everyone",
        JobTag::ADMIN => "Staff",
        _ => "Only me",
    };
    html! {
        div.tags {
            @if job.tags.is_empty() { p.muted { "It has none." } }
            @for tag in &job.tags {
                form.tag method="post" action=(action) {
                    a href=(link(PATH, [("tag", &*tag.id.to_string())])) { (tag_text(tag)) }
                    @if scopes.contains(&&*tag.scope) { (visit.form_fields()) button.quiet name="remove" value=(tag.id) aria-label={ "Remove the tag " (tag.name) } { "×" } }
                }
            }
        }
        @if !scopes.is_empty() {
            form.fields.compact method="post" action=(action) {
                (visit.form_fields())
                label { "Type" input name="type" required maxlength="255"; }
                label { "Name" input name="name" required maxlength="255"; }
                label { "Seen by" select name="scope" { @for scope in scopes { option value=(scope) { (audience(scope)) } } } }
                div.actions { button { "Add tag" } }
            }
        }
    }
}

fn drill_down(visit: &PageContext<'_>, job: &Job) -> Markup {
    let hosts = job.resources.iter().map(|resource| (&*resource.hostname, &*resource.hostname));
    let scopes = [
        Some(("", "Nodes")),
        (job.num_nodes > 1).then_some(("nodes", "A line for each node")),
        Some(("socket", "Sockets")),
        Some(("core", "Cores")),
        (job.monitoring_status != monitoring::ARCHIVED).then_some(("hwthread", "Hwthreads")),
        (job.num_acc > 0 || job.resources.iter().any(|one| !one.accelerators.is_empty()))
            .then_some(("accelerator", "Accelerators")),
    ];
    html! {
        form.fields.inline action={ (visit.path) "#metrics" } {
            (visit.kept_fields(&["host", "scope"]))
            @match job.resources.len() {
                1 => {},
                ..=MAX_LISTED_NODES => (visit.menu("Node", "host", [("", "All")].into_iter().chain(hosts))),
                _ => (visit.text_field("Node", "host", "All")),
            }
            (visit.menu("Detail", "scope", scopes.into_iter().flatten()))
            div.actions {
                button { "Show" }
                @if !visit.get("host").is_empty() { a href={ (visit.link_with(&[("host", ""), ("scope", "")])) "#metrics" } { "All nodes" } }
            }
        }
    }
}

fn details(visit: &PageContext<'_>, job: &Job) -> Markup {
    let statistics = html! {
        @for (name, found) in &job.statistics {
            tr { th scope="row" { (name) } @for value in [found.values.min, found.values.avg, found.values.max] { td.number { (number(value)) } } td { (found.unit) } }
        }
    };
    let headings = html! { th scope="col" { "Metric" } @for text in ["Minimum", "Average", "Maximum"] { th.number scope="col" { (text) } } th scope="col" { "Unit" } };
    html! {
        @if !job.statistics.is_empty() { details.card { summary { "Statistics per node" } (table("Statistics", &headings, &statistics)) } }
        details.card {
            summary { (count(job.resources.len(), "node")) }
            ul.hosts {
                @for resource in job.resources.iter().take(MAX_LISTED_NODES) {
                    li {
                        @if visit.viewer.is_staff() { a href=(node_path(&job.cluster, &resource.hostname)) { (resource.hostname) } } @else { (resource.hostname) }
                        @if !resource.hwthreads.is_empty() { " " small { (count(resource.hwthreads.len(), "hwthread")) } }
                        @for id in &resource.accelerators { " " small { (id) } }
                    }
                }
                @if job.resources.len() > MAX_LISTED_NODES { li.muted { "and " (job.resources.len() - MAX_LISTED_NODES) " more" } }
            }
        }
        @for (key, text) in job.meta_data.iter().filter(|(key, text)| *key != "jobName" && !text.is_empty()) {
            details.card open[text.len() < 200] { summary { (key) } pre tabindex="0" { (text) } }
        }
    }
}

/// One job, with its plots.
pub fn job(visit: &PageContext<'_>) -> Result<String> {
    let job = visit.service.job(visit.viewer, visit.job_id()?)?;
    let concurrent = visit.service.concurrent_jobs(visit.viewer, &job)?;
    let content = html! {
        p.back { a href=(visit.link_to(PATH, &[("host", ""), ("scope", "")])) { "← Jobs" } }
        h1 { "Job " (job.job_id) " " (badge(job.state.as_str())) @if !job.name().is_empty() { " " small { (job.name()) } } }
        @match job.monitoring_status {
            monitoring::FAILED => p.note.bad { "This job couldn't be archived. Its plots show what the source of metrics still has." },
            monitoring::DISABLED => p.note { "Monitoring was turned off for this job, so it isn't archived." },
            _ => {}
        }
        div.cards {
            section.card { h2 { "Facts" } (facts(visit, &job)) }
            section.card { h2 { "Footprint" } (footprints(visit, &job)) }
            section.card { h2 { "Tags" } (tags(visit, &job)) }
        }
        div.heading #metrics { h2 { "Metrics" } (drill_down(visit, &job)) }
        (plots(&visit.link_to(&format!("/monitoring/job/{}/plots", job.id), &[])))
        h2 { "Details" }
        (details(visit, &job))
        @if !concurrent.is_empty() { h2 { "Jobs that shared its nodes" } (job_table::of(visit, &concurrent, false)) }
    };
    Ok(visit.page(&format!("Job {}", job.job_id), &content))
}
