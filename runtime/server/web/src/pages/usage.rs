//! Usage by user and by project.

use ccrt_jobs::{Group, Result, UsageOrder, UsageSums};
use maud::{Markup, html};

use super::job_table::sorting;
use super::jobs::{PATH, filter_form, filter_of, or_mistake};
use crate::PageContext;
use crate::format::number;
use crate::layout::{empty, table};

const PAGE_SIZE: i64 = 100;

type Sum = fn(&UsageSums) -> f64;

const COLUMNS: [(UsageOrder, &str, Sum); 6] = [
    (UsageOrder::Jobs, "Jobs", |usage| usage.jobs as f64),
    (UsageOrder::Hours, "Hours", |usage| usage.hours),
    (UsageOrder::NodeHours, "Node hours", |usage| usage.node_hours),
    (UsageOrder::HwthreadHours, "Hwthread hours", |usage| usage.hwthread_hours),
    (UsageOrder::AcceleratorHours, "Accelerator hours", |usage| usage.accelerator_hours),
    (UsageOrder::Energy, "kWh", |usage| usage.energy),
];

fn results(visit: &PageContext<'_>, group: Group, heading: &str) -> Result<Markup> {
    let PageContext { service, viewer, .. } = visit;
    let order = visit.parsed("sort")?.unwrap_or(UsageOrder::NodeHours);
    let mut groups = service.database.usage(
        viewer,
        &filter_of(visit)?,
        (Some(group), order),
        visit.paged(PAGE_SIZE)?,
        service.config.short_job,
    )?;
    let pager = visit.pager(&mut groups, PAGE_SIZE);
    let (_, measure, measured) = COLUMNS.into_iter().find(|column| column.0 == order).unwrap_or(COLUMNS[0]);
    let largest = groups.iter().map(measured).fold(f64::MIN_POSITIVE, f64::max);
    let headings = html! {
        th scope="col" { (heading) }
        th.bar scope="col" { (measure) ", compared" }
        @for (order, text, _) in COLUMNS { (sorting(visit, (order.as_str(), order == UsageOrder::NodeHours), false, &html! { (text) })) }
    };
    let rows = html! {
        @for usage in &groups {
            tr {
                th scope="row" {
                    @if usage.key.is_empty() { span.muted { "None" } }
                    @else { a href=(visit.link_to(PATH, &[(group.as_str(), &usage.key), ("sort", ""), ("page", "")])) { (usage.key) } }
                }
                td { progress value=(measured(usage) / largest) aria-hidden="true" {} }
                @for (_, _, sum) in COLUMNS { td.number { (number(sum(usage))) } }
            }
        }
    };
    Ok(
        html! { @if groups.is_empty() { (empty("No job matches these filters.")) } @else { (table("Usage", &headings, &rows)) } (pager) },
    )
}

fn page(visit: &PageContext<'_>, group: Group, heading: &str) -> Result<String> {
    let title = format!("Usage by {group}");
    Ok(visit
        .page(&title, &html! { h1 { (title) } (filter_form(visit)?) (or_mistake(results(visit, group, heading))?) }))
}

/// Usage by user.
pub fn users(visit: &PageContext<'_>) -> Result<String> {
    page(visit, Group::User, "User")
}

/// Usage by project.
pub fn projects(visit: &PageContext<'_>) -> Result<String> {
    page(visit, Group::Project, "Project")
}
