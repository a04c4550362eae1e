//! Renders the usage of the clusters, summed by user or by project.

use ccrt_jobs::{Result, UsageGrouping, UsageOrder, UsageSums};
use maud::{Markup, html};

use super::job_filters::{filter_form, read_filter, results_or_filter_error};
use super::job_table::{SortableColumn, sorting_heading};
use crate::context::PageContext;
use crate::format::number;
use crate::layout::{empty_note, table};
use crate::links::JOB_LIST_PATH;

const PAGE_SIZE: i64 = 100;

const DEFAULT_ORDER: UsageOrder = UsageOrder::NodeHours;

/// One column of the table of usage by user or project: its heading, its sort order, and the sum that it shows.
struct UsageColumn {
    /// The order that sorts the table by this column.
    order: UsageOrder,
    heading: &'static str,
    /// The function that takes this column's value from a row's sums.
    value: fn(&UsageSums) -> f64,
}

static COLUMNS: [UsageColumn; 6] = [
    UsageColumn { order: UsageOrder::Jobs, heading: "Jobs", value: |sums| sums.jobs as f64 },
    UsageColumn { order: UsageOrder::Hours, heading: "Hours", value: |sums| sums.hours },
    UsageColumn { order: UsageOrder::NodeHours, heading: "Node hours", value: |sums| sums.node_hours },
    UsageColumn { order: UsageOrder::HwthreadHours, heading: "Hwthread hours", value: |sums| sums.hwthread_hours },
    UsageColumn {
        order: UsageOrder::AcceleratorHours,
        heading: "Accelerator hours",
        value: |sums| sums.accelerator_hours,
    },
    UsageColumn { order: UsageOrder::Energy, heading: "kWh", value: |sums| sums.energy },
];

/// Renders the usage by user.
pub fn users(context: &PageContext<'_>) -> Result<String> {
    usage_page(context, UsageGrouping::User, "User")
}

/// Renders the usage by project.
pub fn projects(context: &PageContext<'_>) -> Result<String> {
    usage_page(context, UsageGrouping::Project, "Project")
}

fn usage_page(context: &PageContext<'_>, group: UsageGrouping, group_heading: &str) -> Result<String> {
    let title = format!("Usage by {group}");
    let content = html! {
        h1 { (title) }
        (filter_form(context)?)
        (results_or_filter_error(usage_table(context, group, group_heading))?)
    };
    Ok(context.render_page(&title, &content))
}

/// Renders one page of the sums over the jobs that match the URL's filter. Bars compare the sorted column.
fn usage_table(context: &PageContext<'_>, group: UsageGrouping, group_heading: &str) -> Result<Markup> {
    let service = context.service;
    let order = context.parsed_parameter("sort")?.unwrap_or(DEFAULT_ORDER);
    let filter = read_filter(context)?;
    let page = context.pagination(PAGE_SIZE)?;
    let mut all_sums = service.database.usage(
        context.principal,
        &filter,
        (Some(group), order),
        page,
        service.config.short_job_seconds,
    )?;
    let page_links = context.truncate_to_page(&mut all_sums, PAGE_SIZE);

    let bar_column = COLUMNS.iter().find(|column| column.order == order).unwrap_or(&COLUMNS[0]);
    let bar_value = bar_column.value;
    let largest = all_sums.iter().map(bar_value).fold(f64::MIN_POSITIVE, f64::max);

    let headings = html! {
        th scope="col" { (group_heading) }
        th.bar scope="col" { (bar_column.heading) ", compared" }
        @for column in &COLUMNS { (column_heading(context, column)) }
    };
    let rows = html! {
        @for sums in &all_sums {
            tr {
                th scope="row" { (group_link(context, group, &sums.key)) }
                td { progress value=(bar_value(sums) / largest) aria-hidden="true" {} }
                @for column in &COLUMNS { td.number { (number((column.value)(sums))) } }
            }
        }
    };
    Ok(html! {
        @if all_sums.is_empty() {
            (empty_note("No job matches these filters."))
        } @else {
            (table("Usage", &headings, &rows))
        }
        (page_links)
    })
}

fn column_heading(context: &PageContext<'_>, column: &UsageColumn) -> Markup {
    let is_default = column.order == DEFAULT_ORDER;
    let sortable = SortableColumn { key: column.order.as_str(), is_default, can_ascend: false };
    sorting_heading(context, &sortable, &html! { (column.heading) })
}

/// Renders the name of a user or a project, as a link to its jobs. An empty name stands for the jobs that have none.
fn group_link(context: &PageContext<'_>, group: UsageGrouping, name: &str) -> Markup {
    if name.is_empty() {
        return html! { span.muted { "None" } };
    }
    let target = context.link_to(JOB_LIST_PATH, &[(group.as_str(), name), ("sort", ""), ("page", "")]);
    html! { a href=(target) { (name) } }
}
