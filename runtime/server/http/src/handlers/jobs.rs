//! The REST routes that read jobs: lists, details and metrics.
//!
//! The responses suit both the clients of cc-backend (ClusterCockpit's server, which this one can replace) and those
//! written after ClusterCockpit's manual. A metric's *scope* is the hardware that one series covers, such as a core or
//! a node.

use std::collections::BTreeMap;

use ccrt_jobs::{
    Job, JobCondition, JobFilter, JobMetric, JobOrder, JobState, LoadedMetrics, MetricScope, Pagination, Result,
    ServiceError,
};
use ccrt_network::Response;
use hyper::Method;
use serde::Serialize;
use serde_json::json;

use crate::request::RequestContext;
use crate::responses::{json_response, missing_as_unprocessable};
use crate::state::ServerState;

const DEFAULT_PAGE_SIZE: i64 = 25;

/// The most jobs in one response. A larger page size is accepted as long as no more jobs are found.
const MAX_JOBS: i64 = 10_000;

/// The most jobs in a list of running jobs, all of which a scheduler's adapter asks for at once.
const MAX_RUNNING_JOBS: i64 = 500_000;

/// The parameters of a list that aren't conditions of its filter.
const PAGING_PARAMETERS: [&str; 4] = ["page", "items-per-page", "items_per_page", "with-metadata"];

/// The JSON body with which [`list`] returns one page of jobs.
#[derive(Serialize)]
struct JobListResponse {
    jobs: Vec<Job>,
    /// The page size that was asked for.
    items: i64,
    /// The number of the page, from 1.
    page: i64,
}

/// The JSON body with which [`details`] returns one job.
///
/// It has the job twice: as `Meta` for cc-backend's clients, and at the top level as in ClusterCockpit's manual.
#[derive(Serialize)]
struct JobDetailsResponse<'a, T> {
    #[serde(rename = "Meta")]
    meta: &'a Job,
    /// The job's metrics, or `null` if the request asks for none.
    #[serde(rename = "Data")]
    data: T,
    #[serde(flatten)]
    job: &'a Job,
    state: JobState,
}

/// The JSON body with which [`metrics`] returns a job's series.
///
/// It has the series twice: in `data` as cc-backend has, and in `metrics` as in the manual.
#[derive(Serialize)]
struct JobMetricsResponse<'a> {
    /// The list of metrics, under the one key `jobMetrics`.
    data: BTreeMap<&'a str, &'a [NestedMetric<'a>]>,
    /// Always `null`. cc-backend's response has this field, which holds the reason after a failure.
    error: (),
    metrics: Vec<FlatMetric<'a>>,
    /// The reason for each metric that couldn't be loaded, by the metric's name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    faults: &'a BTreeMap<String, String>,
}

/// An entry of a response in cc-backend's form: one metric at one scope, with its series in the field `metric`.
#[derive(Serialize)]
struct NestedMetric<'a> {
    name: &'a str,
    scope: MetricScope,
    metric: &'a JobMetric,
}

/// An entry of a response in the manual's form: one metric at one scope, with its series beside its name.
#[derive(Serialize)]
struct FlatMetric<'a> {
    name: &'a str,
    scope: MetricScope,
    #[serde(flatten)]
    metric: &'a JobMetric,
}

/// Returns one page of the jobs that match the URL's parameters, the newest first.
pub(crate) fn list(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let page = positive_parameter(request, "page")?.unwrap_or(1);
    let size_with_hyphens = positive_parameter(request, "items-per-page")?;
    let size_with_underscores = positive_parameter(request, "items_per_page")?;
    let page_size = size_with_hyphens.or(size_with_underscores).unwrap_or(DEFAULT_PAGE_SIZE);
    let pagination = Pagination::numbered(page, page_size);

    let conditions = request.url_parameters.iter().filter(|(key, _)| !PAGING_PARAMETERS.contains(&key.as_str()));
    let filter = JobFilter::from_parameters(conditions.map(|(key, value)| (key.as_str(), value.as_str())))?;

    let lists_running_jobs = filter.0.contains(&JobCondition::States(vec![JobState::Running]));
    let max_jobs = if lists_running_jobs { MAX_RUNNING_JOBS } else { MAX_JOBS };
    if page_size > max_jobs {
        let too_many = pagination.offset.saturating_add(max_jobs + 1);
        if state.service.database.count_jobs(&request.principal, &filter, too_many)? == too_many {
            let reason = format!("a page may have {max_jobs} jobs, and this one has more");
            return Err(ServiceError::invalid("items-per-page", reason));
        }
    }

    let with_metadata = request.url_parameters.iter().any(|(key, value)| key == "with-metadata" && value != "false");
    let jobs = state.service.jobs(&request.principal, &filter, &JobOrder::default(), pagination, with_metadata)?;
    json_response(&JobListResponse { jobs, items: page_size, page })
}

/// Parses a parameter of the URL that must be at least 1, if it is given.
fn positive_parameter(request: &RequestContext, key: &str) -> Result<Option<i64>> {
    let value = request.parse_url_value(key)?;
    if value.is_some_and(|number: i64| number < 1) {
        return Err(ServiceError::invalid(key, "it must be 1 or more"));
    }
    Ok(value)
}

/// Returns one job.
///
/// A `POST` adds a list of the metrics that its body names. A `GET` with `all-metrics=true` adds all metrics, by name
/// and scope.
pub(crate) fn details(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let id = request.path_number("id")?;
    let job = &state.service.job(&request.principal, id).map_err(missing_as_unprocessable)?;
    let scopes = [if job.num_nodes == 1 { MetricScope::Core } else { MetricScope::Node }];

    // An empty list of names stands for all metrics.
    let mut names: Vec<String> = Vec::new();
    if request.method == Method::POST {
        if !request.body.is_empty() {
            names = request.json_body::<Option<_>>()?.unwrap_or_default();
        }
        let loaded = state.service.job_metrics(&request.principal, job.id, &names, &scopes)?;
        return json_response(&JobDetailsResponse { meta: job, data: nested_metrics(&loaded), job, state: job.state });
    }

    let data = if request.parse_url_value("all-metrics")?.unwrap_or(false) {
        Some(state.service.job_metrics(&request.principal, job.id, &names, &scopes)?.data)
    } else {
        None
    };
    json_response(&JobDetailsResponse { meta: job, data, job, state: job.state })
}

/// Returns the series of a job for the parameters `metric`, `scope` and `resolution`.
///
/// As with cc-backend, a failure to load them has the status 200, and its reason is in `error.message`.
pub(crate) fn metrics(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let id = request.path_number("id")?;
    let mut scopes: Vec<MetricScope> = Vec::new();
    for scope in request.url_values("scope") {
        scopes.push(scope.parse().map_err(|reason| ServiceError::invalid("scope", reason))?);
    }
    let names: Vec<_> = request.url_values("metric").collect();
    // A resolution of 0 leaves the series as they are.
    let resolution = request.parse_url_value("resolution")?.unwrap_or(0);

    let mut loaded = match state.service.job_metrics(&request.principal, id, &names, &scopes) {
        Ok(loaded) => loaded,
        Err(error) => {
            return json_response(&json!({"data": null, "error": {"message": error.to_string()}, "metrics": []}));
        }
    };
    for metric in loaded.data.values_mut().flat_map(BTreeMap::values_mut) {
        metric.coarsen(resolution);
    }

    let nested = nested_metrics(&loaded);
    json_response(&JobMetricsResponse {
        data: [("jobMetrics", &nested[..])].into(),
        error: (),
        metrics: nested
            .iter()
            .map(|&NestedMetric { name, scope, metric }| FlatMetric { name, scope, metric })
            .collect(),
        faults: &loaded.errors,
    })
}

/// Returns an entry for each pair of a metric and a scope.
fn nested_metrics(loaded: &LoadedMetrics) -> Vec<NestedMetric<'_>> {
    let mut entries = Vec::new();
    for (name, by_scope) in &loaded.data {
        for (&scope, metric) in by_scope {
            entries.push(NestedMetric { name, scope, metric });
        }
    }
    entries
}

/// Returns, by cluster, the nodes of the running jobs that have started before the parameter `ts`.
pub(crate) fn used_nodes(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let Some(time) = request.parse_url_value("ts")? else {
        return Err(ServiceError::invalid("ts", "this parameter is required"));
    };
    json_response(&json!({"usedNodes": state.service.database.used_nodes(&request.principal, time)?}))
}
