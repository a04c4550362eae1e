//! Renders jobs as the rows of a table, with their footprints.
//!
//! A *footprint* is one number that sums up a metric over a job, such as its average memory bandwidth.

use ccrt_jobs::{Job, JobTag, MetricConfig, MetricScope};
use maud::{Markup, html};

use crate::context::PageContext;
use crate::format::{badge, duration, number, time};
use crate::layout::table;
use crate::links::{JOB_LIST_PATH, job_path, link};
use crate::thresholds::{CrossedThreshold, ScaledThresholds};

const MAX_FOOTPRINT_COLUMNS: usize = 6;

/// The kind of page that a table of jobs is on, which decides whether its headings sort and where its links lead.
#[derive(Clone, Copy)]
pub(super) enum JobTableKind {
    /// The table is the list of jobs. Its headings sort, and its links keep the list's filters.
    JobList,
    /// The table is a part of another page. Its headings are plain, and its links drop that page's parameters.
    Embedded,
}

/// The description of a column by which a table can be sorted, from which [`sorting_heading`] makes the heading's link.
pub(super) struct SortableColumn<'a> {
    /// The value of the URL parameter `sort` that chooses this column.
    pub(super) key: &'a str,
    /// True if the table is sorted by this column when the URL names none.
    pub(super) is_default: bool,
    /// True if the order can be reversed. Otherwise it is always descending.
    pub(super) can_ascend: bool,
}

/// A column that shows one footprint of each job.
struct FootprintColumn<'a> {
    /// The footprint's key in a job, such as `mem_bw_avg`.
    key: String,
    metric: &'a MetricConfig,
}

/// Renders a table with a row for each job.
pub(super) fn job_table(context: &PageContext<'_>, jobs: &[Job], kind: JobTableKind) -> Markup {
    let footprint_columns = footprint_columns(context, jobs);
    let headings = html! {
        @for text in ["Job", "User", "Project", "Cluster", "State"] { th scope="col" { (text) } }
        @for (key, text) in [("startTime", "Started"), ("duration", "Duration"), ("numNodes", "Nodes")] {
            (number_heading(context, kind, key, &html! { (text) }))
        }
        @for column in &footprint_columns {
            @let statistic = column.key.rsplit('_').next().unwrap_or_default();
            @let text = html! { (column.metric.name) small { (statistic) " " (column.metric.unit) } };
            (number_heading(context, kind, &format!("footprint.{}", column.key), &text))
        }
    };
    let rows = html! {
        @for job in jobs { (job_row(context, kind, job, &footprint_columns)) }
    };
    table("Jobs", &headings, &rows)
}

/// Returns the first few distinct footprints of the jobs' subclusters that the logged-in user may see.
fn footprint_columns<'a>(context: &'a PageContext<'_>, jobs: &'a [Job]) -> Vec<FootprintColumn<'a>> {
    let mut columns: Vec<FootprintColumn<'_>> = Vec::new();
    for job in jobs {
        let Ok(sub_cluster) = context.service.clusters.sub_cluster_of_job(job) else { continue };
        for metric in &sub_cluster.metric_config {
            if let Some(key) = metric.footprint_key()
                && columns.len() < MAX_FOOTPRINT_COLUMNS
                && metric.is_visible_to(context.principal)
                && columns.iter().all(|column| column.key != key)
            {
                columns.push(FootprintColumn { key, metric });
            }
        }
    }
    columns
}

/// Renders the heading of a column of numbers, which in the list of jobs sorts by `key`.
fn number_heading(context: &PageContext<'_>, kind: JobTableKind, key: &str, text: &Markup) -> Markup {
    match kind {
        JobTableKind::JobList => {
            let column = SortableColumn { key, is_default: key == "startTime", can_ascend: true };
            sorting_heading(context, &column, text)
        }
        JobTableKind::Embedded => html! { th.number scope="col" { (text) } },
    }
}

/// Renders a heading that sorts by `column`, or reverses the order if the table is sorted by it already.
pub(super) fn sorting_heading(context: &PageContext<'_>, column: &SortableColumn<'_>, text: &Markup) -> Markup {
    let is_current = match context.optional_parameter("sort") {
        Some(key) => key == column.key,
        None => column.is_default,
    };
    let is_ascending = column.can_ascend && context.parameter("order") == "asc";
    let current_order = if is_ascending { "ascending" } else { "descending" };
    let next_order = if is_current && column.can_ascend && !is_ascending { "asc" } else { "" };
    html! {
        th.number scope="col" aria-sort=[is_current.then_some(current_order)] {
            a href=(context.link_with(&[("sort", column.key), ("order", next_order), ("page", "")])) { (text) }
        }
    }
}

fn job_row(context: &PageContext<'_>, kind: JobTableKind, job: &Job, columns: &[FootprintColumn<'_>]) -> Markup {
    let job_link = match kind {
        JobTableKind::JobList => context.link_to(&job_path(job.id), &[]),
        JobTableKind::Embedded => job_path(job.id),
    };
    html! {
        tr {
            th scope="row" {
                a href=(job_link) { (job.job_id) }
                @if !job.name().is_empty() { small.name title=(job.name()) { (job.name()) } }
                @if !job.tags.is_empty() {
                    div.tags {
                        @for tag in &job.tags {
                            a.tag href=(filter_link(context, kind, "tag", &tag.id.to_string())) { (tag_text(tag)) }
                        }
                    }
                }
            }
            @for (key, value) in [("user", &job.user), ("project", &job.project), ("cluster", &job.cluster)] {
                td { @if !value.is_empty() { a.quiet href=(filter_link(context, kind, key, value)) { (value) } } }
            }
            td { (badge(job.state.as_str())) }
            td.number { (time(job.start_time)) }
            td.number { (duration(job.duration)) }
            td.number { (job.num_nodes) }
            @for column in columns {
                td.number {
                    @if let Some(&value) = job.footprint.get(&column.key) {
                        (footprint_value(context, job, &column.metric.name, value))
                    } @else {
                        span.muted { "–" }
                    }
                }
            }
        }
    }
}

/// Returns a link to the list of the jobs whose `key` has `value`. In that list, it adds to the present filters.
fn filter_link(context: &PageContext<'_>, kind: JobTableKind, key: &str, value: &str) -> String {
    match kind {
        JobTableKind::JobList => context.link_with(&[(key, value), ("page", "")]),
        JobTableKind::Embedded => link(JOB_LIST_PATH, [(key, value)]),
    }
}

/// Renders a footprint's value, which is marked if it is beyond a threshold of its metric.
pub(super) fn footprint_value(context: &PageContext<'_>, job: &Job, metric_name: &str, value: f64) -> Markup {
    let Some(threshold) = crossed_threshold(context, job, metric_name, value) else {
        return html! { (number(value)) };
    };
    html! {
        span.beyond.(threshold.css_class()) title={ "Beyond the threshold for " (threshold.name()) } { (number(value)) }
    }
}

fn crossed_threshold(context: &PageContext<'_>, job: &Job, metric_name: &str, value: f64) -> Option<CrossedThreshold> {
    let sub_cluster = context.service.clusters.sub_cluster_of_job(job).ok()?;
    let metric = sub_cluster.metric(metric_name)?;
    ScaledThresholds::new(metric, sub_cluster, MetricScope::Node, Some(job))?.crossed_by(value)
}

/// Renders a tag's type and name, and who sees the tag unless everyone does.
pub(super) fn tag_text(tag: &JobTag) -> Markup {
    let visibility = if tag.scope == JobTag::ADMIN { "staff" } else { "private" };
    html! {
        (tag.kind) ": " (tag.name)
        @if tag.scope != JobTag::GLOBAL { " " small { "(" (visibility) ")" } }
    }
}
