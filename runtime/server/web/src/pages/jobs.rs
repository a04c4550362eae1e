//! The list of jobs, and its filters.

use ccrt_jobs::{JobCondition, JobFilter, JobOrder, JobState, NumberField, Result, ServiceError};
use maud::{Markup, html};

use super::job_table;
use crate::PageContext;
use crate::format::count;
use crate::layout::empty;
use crate::visit::node_path;

pub(super) const PATH: &str = "/monitoring/jobs/";

const PAGE_SIZE: i64 = 50;

/// Counting stops here, so that the page is quick among millions.
const MAX_COUNT: i64 = 10_000;

/// The parameters that don't filter.
pub(super) const VIEW_KEYS: [&str; 5] = ["page", "sort", "order", "host", "scope"];

pub(super) const RANGES: [(&str, &str); 6] = [
    ("last15m", "Last 15 minutes"),
    ("last1h", "Last hour"),
    ("last6h", "Last 6 hours"),
    ("last24h", "Last 24 hours"),
    ("last7d", "Last 7 days"),
    ("last30d", "Last 30 days"),
];

/// Where someone starts: with the jobs, or on a site of one node and no jobs with that node.
pub fn start(visit: &PageContext<'_>) -> Result<String> {
    let clusters = visit.service.clusters.0.iter().filter(|_| visit.viewer.is_staff());
    let mut hosts = clusters
        .flat_map(|cluster| cluster.sub_clusters.iter().flat_map(|part| &part.hosts).map(|host| (&cluster.name, host)));
    let has_jobs = visit.service.database.count_jobs(visit.viewer, &JobFilter::default(), 1)? > 0;
    Ok(match (hosts.next(), hosts.next()) {
        (Some((cluster, host)), None) if !has_jobs => node_path(cluster, host),
        _ => PATH.into(),
    })
}

/// The REST API's parameters, and the days `from` and `to` in UTC.
pub(super) fn filter_of(visit: &PageContext<'_>) -> Result<JobFilter> {
    let conditions = visit.pairs().filter(|(key, _)| !VIEW_KEYS.contains(key) && !["from", "to"].contains(key));
    let mut filter = JobFilter::from_parameters(conditions.map(|(key, value)| (key, value.trim())))?;
    let midnight = |key| {
        let day = visit.parsed::<jiff::civil::Date>(key)?.map(|day| day.to_zoned(jiff::tz::TimeZone::UTC));
        day.transpose()
            .map(|day| day.map(|day| day.timestamp().as_second() as f64))
            .map_err(|why| ServiceError::invalid(key, why))
    };
    filter.0.extend(midnight("from")?.map(|time| JobCondition::AtLeast(NumberField::StartTime, time)));
    filter.0.extend(midnight("to")?.map(|time| JobCondition::AtMost(NumberField::StartTime, time + 86_399.0)));
    Ok(filter)
}

fn order_of(visit: &PageContext<'_>) -> Result<JobOrder> {
    let field = Some(visit.get("sort"))
        .filter(|name| !name.is_empty())
        .map_or(Some(NumberField::StartTime), NumberField::named);
    Ok(JobOrder {
        field: field.ok_or_else(|| ServiceError::invalid("sort", "unknown column"))?,
        is_ascending: visit.get("order") == "asc",
    })
}

pub(super) fn filter_form(visit: &PageContext<'_>) -> Result<Markup> {
    const MORE: [&str; 9] = ["jobId", "jobName", "node", "partition", "numNodes", "numAcc", "tag", "from", "to"];
    let any = |text: &str| [(String::new(), text.to_owned())].into_iter();
    let clusters = visit.service.clusters.0.iter().map(|cluster| (cluster.name.clone(), cluster.name.clone()));
    let states = JobState::ALL.iter().map(|state| (state.to_string(), state.as_str().replace('_', " ")));
    let tags = visit
        .service
        .database
        .tags(visit.viewer)?
        .into_iter()
        .map(|tag| (tag.id.to_string(), format!("{}: {}", tag.kind, tag.name)));
    Ok(html! {
        form.card.filters role="search" {
            (visit.kept_fields(&[&MORE[..], &["cluster", "state", "user", "project", "range", "page"]].concat()))
            div.fields {
                (visit.menu("Cluster", "cluster", any("Any").chain(clusters)))
                (visit.menu("State", "state", any("Any").chain(states)))
                (visit.menu("Started", "range", [("", "Any time")].into_iter().chain(RANGES)))
                (visit.text_field("User", "user", ""))
                (visit.text_field("Project", "project", ""))
                div.actions {
                    button { "Filter" }
                    @if visit.pairs().any(|(key, _)| !VIEW_KEYS.contains(&key)) { a href=(visit.path) { "Clear" } }
                }
            }
            details open[MORE.iter().any(|key| !visit.get(key).is_empty())] {
                summary { "More filters" }
                div.fields {
                    (visit.text_field("Job id", "jobId", ""))
                    (visit.text_field("Name has", "jobName", ""))
                    (visit.text_field("On node", "node", ""))
                    (visit.text_field("Partition", "partition", ""))
                    (visit.text_field("Nodes", "numNodes", "4 or 4-16"))
                    (visit.text_field("Accelerators", "numAcc", "1-"))
                    (visit.menu("Tag", "tag", any("Any").chain(tags)))
                    @for (label, key) in [("From day (UTC)", "from"), ("To day", "to")] { label { (label) input type="date" name=(key) value=(visit.get(key)); } }
                }
            }
        }
    })
}

/// A mistake in a filter leaves the form in place.
pub(super) fn or_mistake(found: Result<Markup>) -> Result<Markup> {
    match found {
        Err(ServiceError::Invalid(reason)) => Ok(html! { p.note.bad role="alert" { (reason) } }),
        found => found,
    }
}

fn results(visit: &PageContext<'_>) -> Result<Markup> {
    let PageContext { service, viewer, .. } = visit;
    let filter = filter_of(visit)?;
    let mut jobs = service.jobs(viewer, &filter, &order_of(visit)?, visit.paged(PAGE_SIZE)?, false)?;
    let pager = visit.pager(&mut jobs, PAGE_SIZE);
    let total = service.database.count_jobs(viewer, &filter, MAX_COUNT + 1)?;
    Ok(html! {
        @match total {
            0 if !filter.0.is_empty() => (empty("No job matches these filters.")),
            0 if viewer.is_staff() => (empty("There are no jobs yet. The Slurm adapter sends them, and “runtime archive import” adds old ones.")),
            0 => (empty("You have no jobs yet.")),
            _ => {
                p.muted { @if total > MAX_COUNT { "More than " } (count(total.min(MAX_COUNT) as usize, "job")) }
                (job_table::of(visit, &jobs, true))
            }
        }
        (pager)
    })
}

/// The list of jobs.
pub fn jobs(visit: &PageContext<'_>) -> Result<String> {
    Ok(visit.page("Jobs", &html! { h1 { "Jobs" } (filter_form(visit)?) (or_mistake(results(visit))?) }))
}
