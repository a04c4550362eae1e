//! The queries and types for the series and statistics of one job.
//!
//! A scope is the level of hardware that a series is for, such as node, socket or core. A timestep is the time between
//! two values of a series.
//!
//! A field that is always `Some` is an `Option` because the schema follows cc-backend (ClusterCockpit's web server), in
//! which the field may be null.

use std::collections::BTreeSet;

use async_graphql::{ComplexObject, Context, ID, Object, Result, SimpleObject};
use ccrt_jobs::{Job, JobMetric, JobSeries, LoadedMetrics, MetricScope, SeriesStatistics, ServiceError};

use crate::clusters::GraphQlUnit;
use crate::limits::SCAN_COST;
use crate::request_state::{GraphQlRequestState, request_state};
use crate::scalars::{GraphQlMetricScope, NullableFloatList, parse_id};

/// The schema's queries for the metrics of one job. Without `metrics`, each of them covers all metrics.
#[derive(Default)]
pub(crate) struct MetricQueries;

#[Object]
impl MetricQueries {
    /// A job's series at the scopes nearest to `scopes`, averaged to timesteps of up to `resolution` seconds.
    #[graphql(complexity = "SCAN_COST + child_complexity")]
    async fn job_metrics(
        &self,
        context: &Context<'_>,
        id: ID,
        metrics: Option<Vec<String>>,
        scopes: Option<Vec<GraphQlMetricScope>>,
        resolution: Option<i64>,
    ) -> Result<Vec<JobMetricWithName>> {
        let loaded = load_job_metrics(context, &id, metrics, scopes)?;
        let items =
            loaded.into_list().map(|(name, scope, metric)| JobMetricWithName::new(name, scope, metric, resolution));
        Ok(items.collect())
    }

    /// The statistics of each metric over the whole job.
    #[graphql(complexity = "SCAN_COST + child_complexity")]
    async fn job_stats(&self, context: &Context<'_>, id: ID, metrics: Option<Vec<String>>) -> Result<Vec<NamedStats>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let job = service.job(principal, parse_id(&id)?)?;
        load_job_statistics(context, job, &metrics.unwrap_or_default())
    }

    /// The statistics of each of a job's series, at the scopes nearest to `scopes`.
    #[graphql(complexity = "SCAN_COST + child_complexity")]
    async fn scoped_job_stats(
        &self,
        context: &Context<'_>,
        id: ID,
        metrics: Option<Vec<String>>,
        scopes: Option<Vec<GraphQlMetricScope>>,
    ) -> Result<Vec<NamedStatsWithScope>> {
        let loaded = load_job_metrics(context, &id, metrics, scopes)?;
        let items = loaded.into_list().map(|(name, scope, metric)| NamedStatsWithScope {
            name,
            scope: GraphQlMetricScope(scope),
            stats: metric.series.into_iter().map(ScopedStats::from).collect(),
        });
        Ok(items.collect())
    }
}

fn load_job_metrics(
    context: &Context<'_>,
    id: &ID,
    names: Option<Vec<String>>,
    scopes: Option<Vec<GraphQlMetricScope>>,
) -> Result<LoadedMetrics> {
    let GraphQlRequestState { service, principal, .. } = request_state(context)?;
    let loaded = service.job_metrics(principal, parse_id(id)?, &names.unwrap_or_default(), &distinct_scopes(scopes))?;
    check_not_all_failed(&loaded)?;
    Ok(loaded)
}

/// Returns the statistics of the named metrics of a job that the caller sees. No names mean all metrics.
pub(crate) fn load_job_statistics(context: &Context<'_>, job: Job, names: &[String]) -> Result<Vec<NamedStats>> {
    let GraphQlRequestState { service, principal, .. } = request_state(context)?;
    let by_metric = service.job_statistics(principal, job, names)?;
    Ok(by_metric.into_iter().map(|(name, statistics)| NamedStats { name, data: statistics.values.into() }).collect())
}

/// Returns the requested scopes in order, each once.
pub(crate) fn distinct_scopes(scopes: Option<Vec<GraphQlMetricScope>>) -> Vec<MetricScope> {
    let distinct: BTreeSet<MetricScope> = scopes.into_iter().flatten().map(|GraphQlMetricScope(scope)| scope).collect();
    distinct.into_iter().collect()
}

/// Fails with the first metric's error if nothing was found. A partial result has no field for its errors.
pub(crate) fn check_not_all_failed(loaded: &LoadedMetrics) -> Result<(), ServiceError> {
    if loaded.data.is_empty()
        && let Some((metric, error)) = loaded.errors.first_key_value()
    {
        return Err(ServiceError::unavailable(error).about(metric));
    }
    Ok(())
}

/// The series of one metric at one scope, with the metric's name.
#[derive(SimpleObject)]
pub(crate) struct JobMetricWithName {
    name: String,
    scope: GraphQlMetricScope,
    metric: GraphQlJobMetric,
}

impl JobMetricWithName {
    /// Wraps a metric, and averages its values to timesteps of up to `resolution` seconds if that is given.
    pub(crate) fn new(name: String, scope: MetricScope, mut metric: JobMetric, resolution: Option<i64>) -> Self {
        if let Some(resolution) = resolution {
            metric.coarsen(resolution);
        }
        let metric =
            GraphQlJobMetric { unit: Some(GraphQlUnit::from(&metric.unit)), timestep: metric.timestep, metric };
        Self { name, scope: GraphQlMetricScope(scope), metric }
    }
}

/// The series of one metric at one scope.
#[derive(SimpleObject)]
#[graphql(name = "JobMetric", complex)]
struct GraphQlJobMetric {
    unit: Option<GraphQlUnit>,
    /// The seconds between two values.
    timestep: i64,
    /// The source of the other fields, which are converted only if a query selects them.
    #[graphql(skip)]
    metric: JobMetric,
}

#[ComplexObject]
impl GraphQlJobMetric {
    /// One series for each node, or for each part of a node at a finer scope.
    #[graphql(complexity = "100 + child_complexity")]
    async fn series(&self) -> Option<Vec<GraphQlSeries>> {
        Some(self.metric.series.iter().cloned().map(GraphQlSeries::from).collect())
    }

    /// The statistics across the series at each timestep.
    #[graphql(complexity = "100 + child_complexity")]
    async fn statistics_series(&self) -> Option<GraphQlStatisticsSeries> {
        let statistics = self.metric.compute_statistics_series();
        Some(GraphQlStatisticsSeries {
            mean: NullableFloatList(statistics.mean),
            median: NullableFloatList(statistics.median),
            min: NullableFloatList(statistics.min),
            max: NullableFloatList(statistics.max),
        })
    }
}

/// The values of one metric for one node, or for one part of a node.
#[derive(SimpleObject)]
#[graphql(name = "Series")]
struct GraphQlSeries {
    hostname: String,
    /// The id of the node's part, which is null at the scope `node`.
    id: Option<String>,
    statistics: Option<GraphQlSeriesStatistics>,
    /// One value for each timestep, with null for a gap.
    data: NullableFloatList,
}

impl From<JobSeries> for GraphQlSeries {
    fn from(series: JobSeries) -> Self {
        Self {
            hostname: series.hostname,
            id: series.id,
            statistics: Some(series.statistics.into()),
            data: NullableFloatList(series.data),
        }
    }
}

/// The statistics across a metric's series, with one value for each timestep.
#[derive(SimpleObject)]
#[graphql(name = "StatsSeries")]
struct GraphQlStatisticsSeries {
    mean: NullableFloatList,
    median: NullableFloatList,
    min: NullableFloatList,
    max: NullableFloatList,
}

/// The average, minimum and maximum of a metric over time.
#[derive(SimpleObject)]
#[graphql(name = "MetricStatistics")]
struct GraphQlSeriesStatistics {
    avg: f64,
    min: f64,
    max: f64,
}

impl From<SeriesStatistics> for GraphQlSeriesStatistics {
    fn from(statistics: SeriesStatistics) -> Self {
        Self { avg: statistics.avg, min: statistics.min, max: statistics.max }
    }
}

/// The statistics of one metric over a whole job.
#[derive(SimpleObject)]
pub(crate) struct NamedStats {
    /// The name of the metric.
    name: String,
    data: GraphQlSeriesStatistics,
}

/// The statistics of each series of one metric at one scope.
#[derive(SimpleObject)]
struct NamedStatsWithScope {
    /// The name of the metric.
    name: String,
    scope: GraphQlMetricScope,
    stats: Vec<ScopedStats>,
}

/// The statistics of the series of one node, or of one part of a node.
#[derive(SimpleObject)]
struct ScopedStats {
    hostname: String,
    /// The id of the node's part, which is null at the scope `node`.
    id: Option<String>,
    data: GraphQlSeriesStatistics,
}

impl From<JobSeries> for ScopedStats {
    fn from(series: JobSeries) -> Self {
        Self { hostname: series.hostname, id: series.id, data: series.statistics.into() }
    }
}
