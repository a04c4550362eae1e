//! Renders the form that filters jobs, and reads its URL parameters. The job list and the usage pages share it.

use ccrt_jobs::{JobCondition, JobFilter, JobState, NumberField, Result, ServiceError};
use maud::{Markup, html};

use crate::context::PageContext;
use crate::layout::error_note;

/// The URL parameters that change what is shown of the jobs, but filter none.
const VIEW_KEYS: [&str; 5] = ["page", "sort", "order", "host", "scope"];

/// The URL parameters whose fields are always visible.
const MAIN_FILTER_KEYS: [&str; 5] = ["cluster", "state", "user", "project", "range"];

/// The URL parameters whose fields are under "More filters".
const MORE_FILTER_KEYS: [&str; 9] =
    ["jobId", "jobName", "node", "partition", "numNodes", "numAcc", "tag", "from", "to"];

/// The seconds from a day's midnight to its last second.
const LAST_SECOND_OF_DAY: f64 = 86_399.0;

/// The values of the URL parameter `range`, each with its text in a menu.
pub(super) const TIME_RANGES: [(&str, &str); 6] = [
    ("last15m", "Last 15 minutes"),
    ("last1h", "Last hour"),
    ("last6h", "Last 6 hours"),
    ("last24h", "Last 24 hours"),
    ("last7d", "Last 7 days"),
    ("last30d", "Last 30 days"),
];

/// Reads the filter from the URL, which has the REST API's parameters, and the days `from` and `to` in UTC.
pub(super) fn read_filter(context: &PageContext<'_>) -> Result<JobFilter> {
    let api_parameters = context
        .non_empty_parameters()
        .filter(|(key, _)| !VIEW_KEYS.contains(key) && !["from", "to"].contains(key))
        .map(|(key, value)| (key, value.trim()));
    let mut filter = JobFilter::from_parameters(api_parameters)?;

    if let Some(midnight) = start_of_day(context, "from")? {
        filter.0.push(JobCondition::AtLeast(NumberField::StartTime, midnight));
    }
    if let Some(midnight) = start_of_day(context, "to")? {
        filter.0.push(JobCondition::AtMost(NumberField::StartTime, midnight + LAST_SECOND_OF_DAY));
    }
    Ok(filter)
}

/// Returns the Unix time at which the day in the URL parameter `key` begins in UTC, or `None` without that parameter.
fn start_of_day(context: &PageContext<'_>, key: &str) -> Result<Option<f64>> {
    let Some(day) = context.parsed_parameter::<jiff::civil::Date>(key)? else { return Ok(None) };
    let midnight = day.to_zoned(jiff::tz::TimeZone::UTC).map_err(|error| ServiceError::invalid(key, error))?;
    Ok(Some(midnight.timestamp().as_second() as f64))
}

/// Renders the form with all filters, filled in from the URL.
pub(super) fn filter_form(context: &PageContext<'_>) -> Result<Markup> {
    let clusters = context.service.clusters.0.iter().map(|cluster| (cluster.name.clone(), cluster.name.clone()));
    let states = JobState::ALL.iter().map(|state| (state.to_string(), state.as_str().replace('_', " ")));
    let tags = context.service.database.tags(context.principal)?;
    let tags = tags.into_iter().map(|tag| (tag.id.to_string(), format!("{}: {}", tag.kind, tag.name)));

    // A new filter starts again at the first page.
    let form_keys = [&MAIN_FILTER_KEYS[..], &MORE_FILTER_KEYS[..], &["page"]].concat();
    let has_filter = context.non_empty_parameters().any(|(key, _)| !VIEW_KEYS.contains(&key));
    let has_more_filters = MORE_FILTER_KEYS.iter().any(|key| !context.parameter(key).is_empty());

    Ok(html! {
        form.card.filters role="search" {
            (context.hidden_parameters_except(&form_keys))
            div.fields {
                (context.menu("Cluster", "cluster", with_any(clusters)))
                (context.menu("State", "state", with_any(states)))
                (context.menu("Started", "range", [("", "Any time")].into_iter().chain(TIME_RANGES)))
                (context.text_field("User", "user", ""))
                (context.text_field("Project", "project", ""))
                div.actions {
                    button { "Filter" }
                    @if has_filter { a href=(context.path) { "Clear" } }
                }
            }
            details open[has_more_filters] {
                summary { "More filters" }
                div.fields {
                    (context.text_field("Job id", "jobId", ""))
                    (context.text_field("Name has", "jobName", ""))
                    (context.text_field("On node", "node", ""))
                    (context.text_field("Partition", "partition", ""))
                    (context.text_field("Nodes", "numNodes", "4 or 4-16"))
                    (context.text_field("Accelerators", "numAcc", "1-"))
                    (context.menu("Tag", "tag", with_any(tags)))
                    @for (label, key) in [("From day (UTC)", "from"), ("To day", "to")] {
                        label { (label) input type="date" name=(key) value=(context.parameter(key)); }
                    }
                }
            }
        }
    })
}

/// Puts the choice "Any", which sets no filter, before a menu's `choices`.
fn with_any(choices: impl Iterator<Item = (String, String)>) -> impl Iterator<Item = (String, String)> {
    std::iter::once((String::new(), "Any".to_owned())).chain(choices)
}

/// Turns the error for an invalid filter into a note, so that the page keeps the form for a correction.
pub(super) fn results_or_filter_error(results: Result<Markup>) -> Result<Markup> {
    match results {
        Err(ServiceError::Invalid(reason)) => Ok(error_note(&reason)),
        results => results,
    }
}
