//! Jobs as the rows of a table, with their footprints.

use ccrt_jobs::{Job, JobTag, MetricConfig, Scope};
use maud::{Markup, html};

use super::jobs::PATH;
use crate::PageContext;
use crate::format::{badge, duration, number, time};
use crate::layout::table;
use crate::thresholds::Thresholds;
use crate::visit::link;

const MAX_FOOTPRINTS: usize = 6;

/// A heading that sorts by `key`, and turns the order round if that is the order already.
pub(super) fn sorting(
    visit: &PageContext<'_>,
    (key, is_default): (&str, bool),
    can_ascend: bool,
    text: &Markup,
) -> Markup {
    let is_current = visit.get("sort") == key || (is_default && visit.get("sort").is_empty());
    let is_ascending = can_ascend && visit.get("order") == "asc";
    let order = if is_current && can_ascend && !is_ascending { "asc" } else { "" };
    html! {
        th.number scope="col" aria-sort=[is_current.then_some(if is_ascending { "ascending" } else { "descending" })] {
            a href=(visit.link_with(&[("sort", key), ("order", order), ("page", "")])) { (text) }
        }
    }
}

/// A footprint's value, marked if it is beyond a threshold.
pub(super) fn footprint(visit: &PageContext<'_>, job: &Job, name: &str, value: f64) -> Markup {
    let configured = visit.service.clusters.of_job(job).ok().and_then(|part| Some((part.metric(name)?, part)));
    let thresholds = configured.and_then(|(metric, part)| Thresholds::of(metric, part, Scope::Node, Some(job)));
    match thresholds.and_then(|thresholds| thresholds.judge(value)) {
        Some((threshold, tone)) => {
            html! { span.beyond.(tone) title={ "Beyond the threshold for " (threshold) } { (number(value)) } }
        }
        None => html! { (number(value)) },
    }
}

pub(super) fn tag_text(tag: &JobTag) -> Markup {
    html! {
        (tag.kind) ": " (tag.name)
        @if tag.scope != JobTag::GLOBAL { " " small { "(" (if tag.scope == JobTag::ADMIN { "staff" } else { "private" }) ")" } }
    }
}

/// In the list itself, headings sort and links keep its filters.
pub(super) fn of(visit: &PageContext<'_>, jobs: &[Job], is_the_list: bool) -> Markup {
    let mut footprints: Vec<(String, &MetricConfig)> = Vec::new();
    for metric in
        jobs.iter().filter_map(|job| visit.service.clusters.of_job(job).ok()).flat_map(|part| &part.metric_config)
    {
        let key = metric
            .footprint_key()
            .filter(|key| metric.is_visible_to(visit.viewer) && footprints.iter().all(|known| known.0 != *key));
        footprints.extend(key.filter(|_| footprints.len() < MAX_FOOTPRINTS).map(|key| (key, metric)));
    }
    let heading = |key: &str, text: Markup| match is_the_list {
        true => sorting(visit, (key, key == "startTime"), true, &text),
        false => html! { th.number scope="col" { (text) } },
    };
    let narrow = |key, value: &str| {
        if is_the_list { visit.link_with(&[(key, value), ("page", "")]) } else { link(PATH, [(key, value)]) }
    };
    let headings = html! {
        @for text in ["Job", "User", "Project", "Cluster", "State"] { th scope="col" { (text) } }
        @for (key, text) in [("startTime", "Started"), ("duration", "Duration"), ("numNodes", "Nodes")] { (heading(key, html! { (text) })) }
        @for (key, metric) in &footprints {
            (heading(&format!("footprint.{key}"), html! { (metric.name) small { (key.rsplit('_').next().unwrap_or_default()) " " (metric.unit) } }))
        }
    };
    let rows = html! {
        @for job in jobs {
            @let path = format!("/monitoring/job/{}", job.id);
            tr {
                th scope="row" {
                    a href=(if is_the_list { visit.link_to(&path, &[]) } else { path }) { (job.job_id) }
                    @if !job.name().is_empty() { small.name title=(job.name()) { (job.name()) } }
                    @if !job.tags.is_empty() { div.tags { @for tag in &job.tags { a.tag href=(narrow("tag", &tag.id.to_string())) { (tag_text(tag)) } } } }
                }
                @for (key, value) in [("user", &job.user), ("project", &job.project), ("cluster", &job.cluster)] {
                    td { @if !value.is_empty() { a.quiet href=(narrow(key, value)) { (value) } } }
                }
                td { (badge(job.state.as_str())) }
                td.number { (time(job.start_time)) }
                td.number { (duration(job.duration)) }
                td.number { (job.num_nodes) }
                @for (key, metric) in &footprints {
                    td.number { @match job.footprint.get(key) { Some(&value) => (footprint(visit, job, &metric.name, value)), None => span.muted { "–" } } }
                }
            }
        }
    };
    table("Jobs", &headings, &rows)
}
