//! Lists of jobs, their details and their metrics.

use std::collections::BTreeMap;

use ccrt_jobs::{
    Job, JobCondition, JobFilter, JobMetric, JobOrder, JobState, LoadedMetrics, Pagination, Scope, ServiceError,
};
use hyper::Method;
use serde::Serialize;
use serde_json::json;

use super::unprocessable;
use crate::app::App;
use crate::call::{Call, Outcome, json};

const DEFAULT_PAGE: i64 = 25;

/// The most jobs in one reply. A larger page size is fine as long as no more are found.
const MAX_JOBS: i64 = 10_000;

/// Likewise for running jobs, all of which an adapter asks for at once.
const MAX_RUNNING_JOBS: i64 = 500_000;

const PAGE_KEYS: [&str; 4] = ["page", "items-per-page", "items_per_page", "with-metadata"];

pub(crate) fn list(app: &App, call: &Call) -> Outcome {
    #[derive(Serialize)]
    struct List {
        jobs: Vec<Job>,
        items: i64,
        page: i64,
    }
    let count = |key| match call.parameter::<i64>(key)? {
        Some(..1) => Err(ServiceError::invalid(key, "it must be 1 or more").into()),
        given => Outcome::Ok(given),
    };
    let page = count("page")?.unwrap_or(1);
    let items = count("items-per-page")?.or(count("items_per_page")?).unwrap_or(DEFAULT_PAGE);
    let conditions = call.parameters.iter().filter(|(key, _)| !PAGE_KEYS.contains(&&**key));
    let filter = JobFilter::from_parameters(conditions.map(|(key, value)| (&**key, &**value)))?;
    let most =
        if filter.0.contains(&JobCondition::States(vec![JobState::Running])) { MAX_RUNNING_JOBS } else { MAX_JOBS };
    let wanted = Pagination::numbered(page, items);
    let end = wanted.offset.saturating_add(most + 1);
    if items > most && app.service.database.count_jobs(&call.viewer, &filter, end)? == end {
        return Err(ServiceError::invalid(
            "items-per-page",
            format!("a page may have {most} jobs, and this one has more"),
        )
        .into());
    }
    let with_meta_data = call.parameters.iter().any(|(key, value)| key == "with-metadata" && value != "false");
    json(&List {
        jobs: app.service.jobs(&call.viewer, &filter, &JobOrder::default(), wanted, with_meta_data)?,
        items,
        page,
    })
}

#[derive(Serialize)]
struct Named<'a> {
    name: &'a str,
    scope: Scope,
    metric: &'a JobMetric,
}

fn listed(metrics: &LoadedMetrics) -> Vec<Named<'_>> {
    let all = metrics
        .data
        .iter()
        .flat_map(|(name, scopes)| scopes.iter().map(move |(&scope, metric)| Named { name, scope, metric }));
    all.collect()
}

/// GET has the data by metric and scope, with `all-metrics`. POST has a list of the metrics that its body names.
pub(crate) fn details(app: &App, call: &Call) -> Outcome {
    /// The manual has the job's fields at the top.
    #[derive(Serialize)]
    struct Details<'a, T> {
        #[serde(rename = "Meta")]
        meta: &'a Job,
        #[serde(rename = "Data")]
        data: T,
        #[serde(flatten)]
        job: &'a Job,
        state: JobState,
    }
    let job = &app.service.job(&call.viewer, call.number("id")?).map_err(unprocessable)?;
    let load = |names: &[String]| {
        app.service.metrics(&call.viewer, job.id, names, &[if job.num_nodes == 1 { Scope::Core } else { Scope::Node }])
    };
    if call.method == Method::POST {
        let names: Option<Vec<String>> = if call.body.is_empty() { None } else { call.json()? };
        return json(&Details { meta: job, data: listed(&load(&names.unwrap_or_default())?), job, state: job.state });
    }
    let metrics = call.parameter("all-metrics")?.unwrap_or(false).then(|| load(&[])).transpose()?;
    json(&Details { meta: job, data: metrics.map(|metrics| metrics.data), job, state: job.state })
}

pub(crate) fn metrics(app: &App, call: &Call) -> Outcome {
    #[derive(Serialize)]
    struct Flat<'a> {
        name: &'a str,
        scope: Scope,
        #[serde(flatten)]
        metric: &'a JobMetric,
    }
    /// `data` is cc-backend's, and `metrics` the manual's.
    #[derive(Serialize)]
    struct Reply<'a> {
        data: BTreeMap<&'a str, &'a [Named<'a>]>,
        error: (),
        metrics: Vec<Flat<'a>>,
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        faults: &'a BTreeMap<String, String>,
    }
    let scopes = call.all("scope").map(|scope| scope.parse().map_err(|reason| ServiceError::invalid("scope", reason)));
    let id = call.number("id")?;
    let scopes = scopes.collect::<Result<Vec<_>, _>>()?;
    let names = call.all("metric").collect::<Vec<_>>();
    let resolution = call.parameter("resolution")?.unwrap_or(0);
    let mut found = match app.service.metrics(&call.viewer, id, &names, &scopes) {
        Ok(found) => found,
        Err(error) => return json(&json!({"data": null, "error": {"message": error.to_string()}, "metrics": []})),
    };
    for metric in found.data.values_mut().flat_map(BTreeMap::values_mut) {
        metric.coarsen(resolution);
    }
    let list = listed(&found);
    let metrics = list.iter().map(|&Named { name, scope, metric }| Flat { name, scope, metric }).collect();
    json(&Reply { data: [("jobMetrics", &list[..])].into(), error: (), metrics, faults: &found.faults })
}

pub(crate) fn used_nodes(app: &App, call: &Call) -> Outcome {
    let time = call.parameter("ts")?.ok_or_else(|| ServiceError::invalid("ts", "this parameter is required"))?;
    json(&json!({"usedNodes": app.service.database.used_nodes(&call.viewer, time)?}))
}
