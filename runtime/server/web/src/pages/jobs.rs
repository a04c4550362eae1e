//! Renders the list of jobs, and chooses the page at which a user starts.

use ccrt_jobs::{JobFilter, JobOrder, NumberField, Result, ServiceError};
use maud::{Markup, html};

use super::job_filters::{filter_form, read_filter, results_or_filter_error};
use super::job_table::{JobTableKind, job_table};
use crate::context::PageContext;
use crate::format::count;
use crate::layout::empty_note;
use crate::links::{JOB_LIST_PATH, node_path};

const PAGE_SIZE: i64 = 50;

/// The number of jobs at which counting stops, so that the page is quick among millions.
const MAX_COUNT: i64 = 10_000;

/// Returns the path to which `/` leads: the list of jobs, or for staff the only node of a site without jobs.
pub fn start_path(context: &PageContext<'_>) -> Result<String> {
    let count_limit = 1;
    let has_jobs = context.service.database.count_jobs(context.principal, &JobFilter::default(), count_limit)? > 0;
    if has_jobs || !context.principal.is_staff() {
        return Ok(JOB_LIST_PATH.into());
    }

    let mut nodes = context.service.clusters.0.iter().flat_map(|cluster| {
        let hosts = cluster.sub_clusters.iter().flat_map(|sub_cluster| &sub_cluster.hosts);
        hosts.map(|host| (&cluster.name, host))
    });
    match (nodes.next(), nodes.next()) {
        (Some((cluster, host)), None) => Ok(node_path(cluster, host)),
        _ => Ok(JOB_LIST_PATH.into()),
    }
}

/// Renders the list of jobs, with its filters.
pub fn jobs(context: &PageContext<'_>) -> Result<String> {
    let content = html! {
        h1 { "Jobs" }
        (filter_form(context)?)
        (results_or_filter_error(matching_jobs(context))?)
    };
    Ok(context.render_page("Jobs", &content))
}

/// Renders one page of the jobs that match the URL's filter, below their number.
fn matching_jobs(context: &PageContext<'_>) -> Result<Markup> {
    let filter = read_filter(context)?;
    let order = read_order(context)?;
    let page = context.pagination(PAGE_SIZE)?;
    let with_meta_data = false;
    let mut jobs = context.service.jobs(context.principal, &filter, &order, page, with_meta_data)?;
    let page_links = context.truncate_to_page(&mut jobs, PAGE_SIZE);
    let total = context.service.database.count_jobs(context.principal, &filter, MAX_COUNT + 1)?;

    Ok(html! {
        @if total == 0 {
            (empty_note(why_list_is_empty(context, &filter)))
        } @else {
            p.muted { @if total > MAX_COUNT { "More than " } (count(total.min(MAX_COUNT) as usize, "job")) }
            (job_table(context, &jobs, JobTableKind::JobList))
        }
        (page_links)
    })
}

fn why_list_is_empty(context: &PageContext<'_>, filter: &JobFilter) -> &'static str {
    if !filter.0.is_empty() {
        "No job matches these filters."
    } else if context.principal.is_staff() {
        "There are no jobs yet. The Slurm adapter sends them, and “runtime archive import” adds old ones."
    } else {
        "You have no jobs yet."
    }
}

/// Reads the URL parameters `sort` and `order`. By default, the job that started last comes first.
fn read_order(context: &PageContext<'_>) -> Result<JobOrder> {
    let field = match context.optional_parameter("sort") {
        Some(name) => NumberField::named(name).ok_or_else(|| ServiceError::invalid("sort", "unknown column"))?,
        None => NumberField::StartTime,
    };
    Ok(JobOrder { field, is_ascending: context.parameter("order") == "asc" })
}
